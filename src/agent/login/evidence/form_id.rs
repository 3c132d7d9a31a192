//! Recognising a form when it is seen again.

use serde::{Deserialize, Serialize};
use url::Position;

use super::signature::{digest, looks_random, path_without_parameters, place_of};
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
    /// A digest of its action's origin and path, without the segments that look random.
    steady_action: u32,
    /// A digest of the path's last segment, which stays when a relative action is served elsewhere.
    action_name: u32,
    /// A digest of its button's caption.
    button: u32,
    /// The names of the fields that a person types in.
    pub names: Vec<String>,
}

impl FormId {
    pub(crate) fn of(form: &Form) -> Self {
        let action = form.action.as_ref();
        let origin = action.map_or("", |url| &url[..Position::BeforePath]);
        let path = action.map_or("", path_without_parameters);
        let mut steady_parts = vec![origin];
        steady_parts.extend(path.split('/').filter(|segment| !looks_random(segment)));
        let steady_action = digest(&steady_parts);
        let names: Vec<&str> = form.typed_names().take(MAX_NAMES).collect();
        let commands = form.commands().join(" ");
        let exact =
            digest(&[&steady_action.to_string(), &form.button, &names.join(" "), &commands]);
        Self {
            exact,
            action: action.map_or(0, place_of),
            steady_action,
            action_name: digest(&[path.rsplit('/').next().unwrap_or_default()]),
            button: digest(&[&form.button]),
            names: names.iter().map(|name| name.chars().take(MAX_NAME).collect()).collect(),
        }
    }

    /// True if both are the same form in every steady respect.
    pub(crate) fn is(&self, other: &Self) -> bool {
        self.exact == other.exact
    }

    /// True if both forms do the same job, though a message, a language or a return URL may differ.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        // A router's login and its Wi-Fi key form can each be one field called `password`.
        let is_distinct_enough = self.names.len() > 1 || self.button == other.button;
        self.steady_action == other.steady_action && self.names == other.names && is_distinct_enough
    }

    /// True if this is the `earlier` form come back, perhaps with a field for a code added.
    pub(crate) fn continues(&self, earlier: &Self) -> bool {
        let adds_fields = self.steady_action == earlier.steady_action
            && self.names.len() > earlier.names.len()
            && earlier.names.iter().all(|name| self.names.contains(name));
        let is_distinct_enough = earlier.names.len() > 1 || self.button == earlier.button;
        self.is_like(earlier) || (adds_fields && is_distinct_enough)
    }

    /// True if both may be one form, though its action's folder or its hidden words have changed.
    pub(crate) fn may_be(&self, other: &Self) -> bool {
        self.is_like(other) || (self.has_shape_of(other) && self.button == other.button)
    }

    /// True if both could be one form with a relative action, served in two folders.
    pub(crate) fn has_shape_of(&self, other: &Self) -> bool {
        self.action_name == other.action_name && self.names == other.names
    }
}
