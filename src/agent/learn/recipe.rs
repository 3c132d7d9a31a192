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

/// A recipe that was learnt from a recording. Each `Value` in it is a table of the recipe language.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Recipe {
    pub(super) check: Option<Value>,
    pub(super) refused: Vec<Value>,
    pub(super) values: BTreeMap<String, String>,
    pub(super) tokens: BTreeMap<String, Value>,
    /// The steps of the login. If there are none, only a browser can log in.
    pub(super) steps: Vec<Value>,
    /// True if each request carries the password, so that a login only has to try it on the check.
    pub(super) has_no_session: bool,
    /// The origins other than the page's whose calls have carried the session's cookies.
    pub(super) cookie_origins: Vec<String>,
}

impl Recipe {
    /// The warning for a recipe that has no check.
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

    /// Returns a copy of the recipe with this check. `contrast` is `None` while the candidate is
    /// being tried.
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
            if let Some(refused) = &contrast.refused {
                recipe.refused.push(refused.clone());
            }
        }
        recipe.check = Some(check);
        recipe
    }

    /// Returns the origins other than the page's that the session is for.
    pub(crate) fn other_origins(&self) -> Vec<Url> {
        let token_origins = self.tokens.values().filter_map(|token| token["to"]["origin"].as_str());
        let cookie_origins = self.cookie_origins.iter().map(String::as_str);
        let mut origins: Vec<Url> = token_origins
            .chain(cookie_origins)
            .filter_map(|origin| Url::parse(origin).ok())
            .collect();
        origins.sort();
        origins.dedup();
        origins
    }

    /// Returns the text of the recipe's file.
    pub(crate) fn to_toml(&self) -> String {
        self.text("step")
    }

    /// Returns what follows the account in `[site.login]`: the value of `page`, unless that must be
    /// left out, and the other lines.
    pub(crate) fn to_settings(&self, page: &Url) -> (Option<Url>, String) {
        // Without a check, `page` would be taken for one. The first step can name the origin in its
        // place.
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

    /// Writes the recipe as TOML, with each step under the heading `[[step_table]]`.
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

/// Writes `text` as a TOML string on one line, with nothing in it that a terminal would obey.
pub(crate) fn quoted(text: &str) -> String {
    let mut quoted = String::from('"');
    for character in text.chars() {
        match character {
            '"' | '\\' => quoted.extend(['\\', character]),
            // These are the control characters, line separators and changes of writing direction.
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

/// Writes `value` as TOML on one line.
fn inline(value: &Value) -> String {
    match value {
        Value::String(text) => quoted(text),
        Value::Array(items) => {
            format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", "))
        }
        Value::Object(members) if members.is_empty() => "{}".into(),
        Value::Object(members) => {
            let mut members: Vec<_> = members.iter().collect();
            // `url` comes first, and the other keys keep their order.
            members.sort_by_key(|(key, _)| *key != "url");
            let mut pairs = Vec::new();
            for (key, member) in members {
                let is_bare = crate::rules::Template::is_name(key);
                let key = if is_bare { key.clone() } else { quoted(key) };
                pairs.push(format!("{key} = {}", inline(member)));
            }
            format!("{{ {} }}", pairs.join(", "))
        }
        other => other.to_string(),
    }
}
