//! What a browser has taught us of a site: keeping it in the store, and the rule that includes it.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::agent::learn::Recipe;
use crate::agent::login::error::LoginError;
use crate::agent::login::evidence::digest;
use crate::rules::{LoginRule, Policy, SitePattern, SiteRule};
use crate::store::{Store, StoreError};
use crate::system::browser::{Browser, BrowserError};

/// The number of the stored format. A lesson with another number was written by a later release.
const FORMAT: u32 = 1;

/// Gives a rule with `browser = true` the text of a learnt recipe. The settings' reader does this, so
/// that a recipe means the same here as in a file.
pub(crate) type AddRecipe = fn(&SiteRule, &str) -> Result<SiteRule, String>;

/// What logins with a browser need from the settings.
pub(crate) struct BrowserSettings {
    /// The browser's program, if the settings name one.
    pub program: Option<PathBuf>,
    pub add_recipe: AddRecipe,
}

/// What has been learnt of one rule's site, as the store keeps it. It holds no secret, and it can be
/// learnt again, so a note that cannot be read counts as none.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Lesson {
    pub(super) format: u32,
    pub recipe: Recipe,
    /// Why the recipe has no steps, if it has none.
    pub why_no_steps: Option<String>,
    /// True if the steps have failed since they were proven, so that the next login takes the browser.
    pub(super) have_steps_failed: bool,
    /// A digest of steps that failed their proof. Each proof sends the password, so they get no second.
    pub(super) disproven: Option<u32>,
}

/// A site rule as the settings have it, and the policy that it is part of.
#[derive(Clone, Copy)]
pub(in crate::agent) struct ConfiguredRule<'a> {
    pub policy: &'a Arc<Policy>,
    pub site: &'a SiteRule,
}

/// A site rule with a learnt recipe added, and the policy that it is part of.
#[derive(Clone)]
pub(in crate::agent) struct Taught {
    pub policy: Arc<Policy>,
    pub site: Arc<SiteRule>,
    pub rule: Arc<LoginRule>,
}

/// All rules' lessons, as this process reaches them.
pub(in crate::agent) struct Lessons {
    settings: BrowserSettings,
    /// A browser takes hundreds of megabytes, so one runs at a time.
    pub(super) browser_turn: tokio::sync::Mutex<()>,
    /// The taught rules, by the name of the site rule.
    cache: Mutex<HashMap<Arc<str>, Cached>>,
}

struct Cached {
    /// The policy that the rule was taken from. A reload replaces it.
    written: Arc<Policy>,
    taught: Taught,
}

impl Lesson {
    pub(super) fn new(recipe: Recipe) -> Self {
        Self { format: FORMAT, recipe, ..Self::default() }
    }

    /// Reads the lesson for the site of `rule`, if the store has one that this release can read.
    pub(in crate::agent) async fn load(
        store: &Store,
        rule: &LoginRule,
    ) -> Result<Option<Self>, StoreError> {
        let note =
            store.update_note(&key_of(rule), |note: &mut serde_json::Value| note.clone()).await?;
        Ok(serde_json::from_value::<Self>(note).ok().filter(|lesson| lesson.format == FORMAT))
    }

    pub(super) async fn save(&self, store: &Store, rule: &LoginRule) -> Result<(), StoreError> {
        let new = serde_json::to_value(self).unwrap_or_default();
        store.update_note(&key_of(rule), |note: &mut serde_json::Value| note.clone_from(&new)).await
    }

    pub(super) fn has_working_steps(&self) -> bool {
        self.recipe.has_steps() && !self.have_steps_failed
    }
}

impl Lessons {
    pub(in crate::agent) fn new(settings: BrowserSettings) -> Self {
        Self { settings, browser_turn: Default::default(), cache: Default::default() }
    }

    /// Returns the path of the browser's program.
    pub(in crate::agent) fn program(&self) -> Result<PathBuf, BrowserError> {
        Browser::find(self.settings.program.as_deref())
    }

    /// Returns the rule with what this process knows of its site. The store is asked only until it
    /// has a lesson.
    pub(in crate::agent) async fn known(
        &self,
        store: &Store,
        written: ConfiguredRule<'_>,
    ) -> Result<Option<Taught>, StoreError> {
        if let Some(cached) = self.cache.lock().get(&written.site.name)
            && Arc::ptr_eq(&cached.written, written.policy)
        {
            return Ok(Some(cached.taught.clone()));
        }
        self.latest(store, written).await
    }

    /// Returns the rule with what any process has learnt by now, and caches it.
    pub(in crate::agent) async fn latest(
        &self,
        store: &Store,
        written: ConfiguredRule<'_>,
    ) -> Result<Option<Taught>, StoreError> {
        let Some(rule) = written.site.login.as_deref() else { return Ok(None) };
        let lesson = Lesson::load(store, rule).await?;
        let taught = lesson.and_then(|lesson| self.teach(written, &lesson.recipe).ok());
        let name = written.site.name.clone();
        if let Some(taught) = &taught {
            let cached = Cached { written: written.policy.clone(), taught: taught.clone() };
            self.cache.lock().insert(name, cached);
        } else {
            self.cache.lock().remove(&name);
        }
        Ok(taught)
    }

    /// Returns the rule with `recipe` added. Nothing is stored or cached.
    pub(super) fn teach(
        &self,
        written: ConfiguredRule,
        recipe: &Recipe,
    ) -> Result<Taught, LoginError> {
        let add_recipe = self.settings.add_recipe;
        let mut site =
            add_recipe(written.site, &recipe.to_toml()).map_err(LoginError::BadRecipe)?;
        // The page's calls may go to another host. An exception to TLS is for the rule's own hosts alone.
        if !site.route.tls.is_special() {
            site.patterns.extend(recipe.other_origins().iter().map(SitePattern::around));
        }
        let site = Arc::new(site);
        let rule = site.login.clone().ok_or(LoginError::NoAccount)?;
        let mut policy = Policy::clone(written.policy);
        policy.sites.replace(written.site, site.clone());
        Ok(Taught { policy: Arc::new(policy), site, rule })
    }
}

fn key_of(rule: &LoginRule) -> String {
    let page = rule.home.as_ref().map_or("", |page| page.as_str());
    format!("lesson:{} {:08x}", rule.name, digest(&[page]))
}
