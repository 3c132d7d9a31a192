//! Recognising a form when it is seen again.

use serde::{Deserialize, Serialize};
use url::Position;

use super::signature::{digest, looks_random, place_of};
use crate::agent::page::{Form, Kind};

/// How many of a form's field names are kept, and how long each may be.
const MAX_NAMES: usize = 8;
const MAX_NAME: usize = 64;

/// A form, with its tokens and other changing values left out.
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

        // On a site of one script, only a word such as `do=delete` tells its forms apart.
        let hidden = form.controls.iter().filter(|control| control.kind == Kind::Hidden);
        let mut commands: Vec<String> = hidden.map(|control| control.value.clone()).collect();
        commands.extend(action.iter().flat_map(|url| url.query_pairs()).map(|pair| pair.1.into()));
        commands.retain(|value| is_plain_word(value));

        let exact =
            [steady_action.to_string(), form.button.clone(), names.join(" "), commands.join(" ")];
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

    /// Whether both could be one form with a relative action, served in two folders.
    pub(crate) fn has_shape_of(&self, other: &Self) -> bool {
        self.action_name == other.action_name && self.names == other.names
    }
}

fn is_plain_word(value: &str) -> bool {
    !value.is_empty()
        && value.bytes().all(|byte| byte.is_ascii_lowercase() || b"_-".contains(&byte))
        && !looks_random(value)
}
