//! Recognising a form when it is seen again.

use serde::{Deserialize, Serialize};
use url::Position;

use super::signature::{digest, looks_random, place_of};
use crate::agent::page::Form;

/// How many of a form's field names are kept, and how long each may be.
const MAX_NAMES: usize = 8;
const MAX_NAME: usize = 64;

/// A form, with its tokens and other changing values left out.
///
/// Only `is` may allow the password into a form. The looser comparisons are for withholding the
/// password and for denying a success, where a wrong match does no harm.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct FormId {
    /// A digest of all that is steady in the form. The password needs this to be equal.
    exact: u32,
    /// A digest of its action's origin and path.
    pub action: u32,
    /// The same, without the segments that look random.
    steady_action: u32,
    /// A digest of the path's last segment, which stays when a relative action is served elsewhere.
    action_name: u32,
    button: u32,
    /// The names of the fields that a person types in.
    pub names: Vec<String>,
}

impl FormId {
    pub(crate) fn of(form: &Form) -> Self {
        let action = form.action.as_ref();
        let origin = action.map_or("", |url| &url[..Position::BeforePath]);
        let path = action.and_then(|url| url.path().split(';').next()).unwrap_or_default();
        let steady_segments = path.split('/').filter(|segment| !looks_random(segment));
        let steady_action =
            digest(&[origin].into_iter().chain(steady_segments).collect::<Vec<_>>());
        let names: Vec<&str> = form.typed_names().take(MAX_NAMES).collect();
        let commands = form.commands().join(" ");
        let exact = [steady_action.to_string(), form.button.clone(), names.join(" "), commands];
        Self {
            exact: digest(&exact.each_ref().map(String::as_str)),
            action: action.map_or(0, place_of),
            steady_action,
            action_name: digest(&[path.rsplit('/').next().unwrap_or_default()]),
            button: digest(&[&form.button]),
            names: names.iter().map(|name| name.chars().take(MAX_NAME).collect()).collect(),
        }
    }

    /// Whether both are the same form in every steady respect.
    pub(crate) fn is(&self, other: &Self) -> bool {
        self.exact == other.exact
    }

    /// Whether both do the same job, though a message, a language or a way back may differ.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        // A router's login and its Wi-Fi key form can each be one field called `password`.
        let is_distinct_enough = self.names.len() > 1 || self.button == other.button;
        self.steady_action == other.steady_action && self.names == other.names && is_distinct_enough
    }

    /// Whether this is the `earlier` form come back, perhaps with a field for a code added.
    pub(crate) fn continues(&self, earlier: &Self) -> bool {
        let adds_fields = self.steady_action == earlier.steady_action
            && self.names.len() > earlier.names.len()
            && earlier.names.iter().all(|name| self.names.contains(name));
        self.is_like(earlier)
            || (adds_fields && (earlier.names.len() > 1 || self.button == earlier.button))
    }

    /// Whether both may be one form, though its action's folder or its hidden words have changed.
    pub(crate) fn may_be(&self, other: &Self) -> bool {
        self.is_like(other) || (self.has_shape_of(other) && self.button == other.button)
    }

    /// Whether both could be one form with a relative action, served in two folders.
    pub(crate) fn has_shape_of(&self, other: &Self) -> bool {
        self.action_name == other.action_name && self.names == other.names
    }
}
