//! A learnt recipe, and its text.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use super::checks::{Candidate, Contrast};

/// The keys of a step, in the order in which a person reads them.
const STEP_KEYS: [&str; 10] = [
    "url",
    "method",
    "headers",
    "form",
    "multipart",
    "json",
    "body",
    "success",
    "capture",
    "set_cookie",
];

/// Each value is a table of the recipe language.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Recipe {
    pub(super) check: Option<Value>,
    pub(super) refused: Vec<Value>,
    pub(super) values: BTreeMap<String, String>,
    pub(super) tokens: BTreeMap<String, Value>,
    /// With none, only a browser can log in.
    pub(super) steps: Vec<Value>,
    /// True if each request carries the password, so that a login only has to try it on the check.
    pub(super) has_no_session: bool,
    /// The origins other than the page's whose calls have carried the session's cookies.
    pub(super) cookie_origins: Vec<String>,
}

impl Recipe {
    /// What a person must know of a recipe that has no check.
    pub(crate) const WITHOUT_CHECK: &str =
        "No `check` was found, so only a 401 causes a login. Add `refused` for other refusals.";

    pub(crate) fn has_steps(&self) -> bool {
        !self.steps.is_empty()
    }

    pub(crate) fn has_check(&self) -> bool {
        self.check.is_some()
    }

    pub(crate) fn has_no_session(&self) -> bool {
        self.has_no_session
    }

    pub(crate) fn has_tokens(&self) -> bool {
        !self.tokens.is_empty()
    }

    /// The recipe with this check. `contrast` is `None` while the candidate is being tried.
    pub(crate) fn with_check(&self, candidate: &Candidate, contrast: Option<&Contrast>) -> Self {
        let mut recipe = self.clone();
        let mut check = candidate.table.clone();
        if self.has_no_session && self.has_steps() {
            // The first call that had the password may be one that anybody can make.
            recipe.steps = vec![check.clone()];
        }
        if let Some(contrast) = contrast {
            if let Some(success) = &contrast.success {
                check["success"] = success.clone();
            }
            recipe.refused.extend(contrast.refused.clone());
        }
        recipe.check = Some(check);
        recipe
    }

    /// The origins other than the page's that the session is for.
    pub(crate) fn other_origins(&self) -> Vec<Url> {
        let origins = self.tokens.values().filter_map(|token| token["to"]["origin"].as_str());
        let origins = origins.chain(self.cookie_origins.iter().map(String::as_str));
        let mut origins: Vec<Url> = origins.flat_map(Url::parse).collect();
        origins.sort();
        origins.dedup();
        origins
    }

    /// The text of a recipe's file.
    pub(crate) fn to_toml(&self) -> String {
        self.text("step")
    }

    /// The lines that follow the account in `[site.login]`, where `page` is given or not.
    pub(crate) fn to_settings(&self, page: &Url) -> (Option<Url>, String) {
        // Without a check, `page` would be taken for one. The first step can name the origin in its place.
        let mut recipe = self.clone();
        if self.check.is_none()
            && let Some(first) = recipe.steps.first_mut()
            && let Some(path) =
                first["url"].as_str().filter(|url| url.starts_with('/') && !url.contains("{{"))
        {
            first["url"] = format!("{}{path}", page.origin().ascii_serialization()).into();
            return (None, recipe.text("site.login.step"));
        }
        (Some(page.clone()), recipe.text("site.login.step"))
    }

    fn text(&self, step_table: &str) -> String {
        let mut text = String::new();
        if self.has_steps() {
            text += "# Log in as the page does: with no old cookies, and with an Origin header.\n";
            text += "old_cookies = false\nadd_origin = true\n";
        }
        if let Some(check) = &self.check {
            text += "# This request succeeds only with a session.\n";
            text += &format!("check = {}\n", inline(check));
        } else {
            text += &format!("# {}\n", Self::WITHOUT_CHECK);
        }
        if !self.refused.is_empty() {
            text += "# These responses also mean that the origin has not carried a request out.\n";
            text += &format!("refused = {}\n", inline(&self.refused.clone().into()));
        }
        if !self.values.is_empty() {
            text += "# The page draws these at random for each login.\n";
        }
        for (name, template) in &self.values {
            text += &format!("value.{name} = {}\n", quoted(template));
        }
        if !self.tokens.is_empty() {
            text += "# The client's requests get these beside the cookies.\n";
        }
        for (name, token) in &self.tokens {
            text += &format!("token.{name} = {}\n", inline(token));
        }
        for step in &self.steps {
            text += &format!("\n[[{step_table}]]\n");
            for key in STEP_KEYS {
                if let Some(value) = step.get(key) {
                    text += &format!("{key} = {}\n", inline(value));
                }
            }
        }
        text
    }
}

/// A string of TOML on one line, with nothing in it that a terminal would obey.
pub(crate) fn quoted(text: &str) -> String {
    let mut quoted = String::from('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => quoted.extend(['\\', character]),
            '\0'..='\u{1f}'
            | '\u{7f}'..='\u{9f}'
            | '\u{2028}'..='\u{202e}'
            | '\u{2066}'..='\u{2069}' => {
                quoted += &format!("\\u{:04x}", u32::from(character));
            }
            _ => quoted.push(character),
        }
    }
    quoted + "\""
}

/// A value of TOML on one line.
fn inline(value: &Value) -> String {
    match value {
        Value::String(text) => quoted(text),
        Value::Array(items) => {
            format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", "))
        }
        Value::Object(members) if members.is_empty() => "{}".into(),
        Value::Object(members) => {
            let mut members: Vec<_> = members.iter().collect();
            members.sort_by_key(|(key, _)| *key != "url");
            let mut pairs = Vec::new();
            for (key, member) in members {
                let is_bare = crate::rules::Template::is_name(key);
                pairs.push(format!(
                    "{} = {}",
                    if is_bare { key.clone() } else { quoted(key) },
                    inline(member)
                ));
            }
            format!("{{ {} }}", pairs.join(", "))
        }
        other => other.to_string(),
    }
}
