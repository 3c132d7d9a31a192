//! A rule's named values, and what a template is computed from.

use std::collections::{BTreeMap, BTreeSet};

use super::template::Template;

/// The names that need no capture. All but the last two belong to the account.
pub(crate) const GIVEN_NAMES: [&str; 5] = ["user", "password", "totp", "page", "refused"];

#[derive(Clone, Default)]
pub(crate) struct NamedValues {
    /// The rule's `value` table. No value is computed from itself.
    pub computed: BTreeMap<String, Template>,
    /// The rule's `keep` table: the captures that outlive a session, each with its first value.
    pub lasting: BTreeMap<String, Template>,
    /// The captures and computed values that the jar keeps until its session ends, since tokens, the
    /// check or the logout need them.
    pub of_session: BTreeSet<String>,
}

/// All that some templates are computed from, directly or through named values. Whatever is computed
/// from a secret is a secret, so this decides where their text may go.
#[derive(Default)]
pub(crate) struct Ingredients<'a> {
    pub names: BTreeSet<&'a str>,
    /// True if the password or a one-time code is among them, or a lasting value, which stands for one.
    pub has_password: bool,
    /// True if a `${secret}` is among them.
    pub has_secret: bool,
    /// True if an expression is among them, which may give another result each time.
    pub has_expression: bool,
    /// True if an expression names the request's body, which must then be read before it is sent.
    pub may_read_body: bool,
}

impl NamedValues {
    /// Follows the names in `templates` through the named values, and returns all that they depend on.
    pub(crate) fn ingredients<'a>(
        &'a self,
        templates: impl IntoIterator<Item = &'a Template>,
    ) -> Ingredients<'a> {
        let mut ingredients = Ingredients::default();
        let mut to_read: Vec<&Template> = templates.into_iter().collect();
        while let Some(template) = to_read.pop() {
            ingredients.has_secret |= template.has_secret();
            for expression in template.expressions() {
                ingredients.has_expression = true;
                ingredients.may_read_body |= expression.source.contains("body");
            }
            for name in template.variables() {
                ingredients.has_password |=
                    matches!(name, "password" | "totp") || self.lasting.contains_key(name);
                if ingredients.names.insert(name) {
                    to_read.extend(self.computed.get(name));
                }
            }
        }
        ingredients
    }
}

impl Ingredients<'_> {
    /// True if the ingredients hold nothing of an account's or a session's, so that anybody may see the result.
    pub(crate) fn are_public(&self) -> bool {
        !self.has_secret && self.names.iter().all(|name| matches!(*name, "page" | "refused"))
    }

    /// True if the ingredients hold the account's name or its secret.
    pub(crate) fn have_credentials(&self) -> bool {
        self.has_password || self.names.contains("user")
    }
}
