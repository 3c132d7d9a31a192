//! What a form is for, and which of its fields takes the user's name, the password or a code.

use super::parts::{Control, ControlKind, Form};
use crate::agent::page::words::{
    is_about_declining, is_about_login, is_about_signup, is_about_user, is_surely_about_user,
    mentions,
};

/// Names that mean a one-time code and nothing else.
const ONE_TIME_CODE: [&str; 7] = ["otp", "totp", "otpcode", "mfa", "2fa", "tfa", "onetime"];
/// Names that may mean a one-time code.
const CODE: [&str; 5] = ["code", "passcode", "token", "authcode", "verification"];
/// The length from which a run of letters is taken for a random value, and not for a command.
const MAX_COMMAND: usize = 16;

/// What shows that a field takes the user's name. The variants are in order, with the best sign
/// first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum UserSign {
    Autocomplete,
    SureName,
    SureLabel,
    LikelyName,
    LikelyLabel,
    None,
}

impl Form {
    /// Scores how much the form looks like a login with a password. Returns `None` if it cannot be
    /// one.
    pub(in crate::agent::page) fn login_score(&self) -> Option<i32> {
        let password = &self.controls[self.password()?];
        let is_signup = is_about_signup(&self.label)
            || (is_about_signup(&self.heading) && password.autocomplete == "new-password");
        if is_signup && !is_about_login(&self.label) {
            return None;
        }
        let signs = [
            (is_about_login(&self.label), 10),
            (password.autocomplete == "current-password", 10),
            (is_about_login(&self.heading), 5),
            (is_about_signup(&self.heading), -5),
            // Logins say `new-password` too, to keep a browser from filling them in.
            (password.autocomplete == "new-password" || is_about_signup(&self.label), -15),
            // A registration asks for more than a name.
            (self.indexes_of(ControlKind::Text).len() > 1, -3),
            // A form that cannot be seen is a trap, or else a dialog that a click opens.
            (self.is_concealed, -12),
        ];
        let mut score = 0;
        for (applies, points) in signs {
            if applies {
                score += points;
            }
        }
        Some(score)
    }

    /// True if the form's own words or its heading call it a login.
    pub(crate) fn is_named_login(&self) -> bool {
        is_about_login(&self.label) || is_about_login(&self.heading)
    }

    /// True if the form is in plain sight, asks for a name and a password, and its button says "Log
    /// in".
    pub(in crate::agent::page) fn is_plain_login(&self) -> bool {
        !self.is_concealed
            && is_about_login(&self.button)
            && self.password().is_some()
            && self.user().is_some()
    }

    /// True if the form has a sign of a registration, and none of a login.
    pub(in crate::agent::page) fn may_be_signup(&self) -> bool {
        let asks_for_new_password =
            self.controls.iter().any(|field| field.autocomplete == "new-password");
        (asks_for_new_password || is_about_signup(&self.heading)) && !self.is_named_login()
    }

    /// True if the form has two password fields or more, as one that sets a password does.
    pub(in crate::agent::page) fn sets_password(&self) -> bool {
        self.password().is_none() && self.indexes_of(ControlKind::Password).len() > 1
    }

    /// True if the form has a box for each digit of a code.
    pub(in crate::agent::page) fn has_digit_boxes(&self) -> bool {
        self.controls.iter().filter(|field| field.max_length == Some(1)).count() >= 4
    }

    /// True if the form turns a second factor on, and so is no part of a login.
    pub(in crate::agent::page) fn sets_up_second_factor(&self) -> bool {
        let words = ["enable", "setup", "activate", "turnon", "disable", "settings"];
        mentions(&self.label, &words) || mentions(&self.heading, &words)
    }

    /// Returns the plain words among the values of the hidden fields and of the action's query. On
    /// a site of one script, only a word such as `do=delete` tells the forms apart.
    pub(crate) fn commands(&self) -> Vec<String> {
        let hidden = self.controls.iter().filter(|control| control.kind == ControlKind::Hidden);
        let mut values: Vec<String> = hidden.map(|control| control.value.clone()).collect();
        if let Some(action) = &self.action {
            values.extend(action.query_pairs().map(|(_, value)| value.into_owned()));
        }
        values.retain(|value| {
            (1..MAX_COMMAND).contains(&value.len())
                && value.bytes().all(|byte| byte.is_ascii_lowercase() || b"_-".contains(&byte))
        });
        values
    }

    /// True if the form's id, name, class, action or button is about `topic`.
    pub(in crate::agent::page) fn is_about(&self, topic: fn(&str) -> bool) -> bool {
        topic(&self.label)
    }

    /// True if the path of the form's action ends in the segments of `ending`.
    pub(in crate::agent::page) fn goes_to(&self, ending: &str) -> bool {
        let Some(action) = &self.action else { return false };
        // Servlet containers add `;jsessionid=…` to a path.
        let path = action.path().split(';').next().unwrap_or_default().trim_end_matches('/');
        path.strip_suffix(ending.trim_matches('/')).is_some_and(|start| start.ends_with('/'))
    }

    /// Returns the names of the fields that a person types in.
    pub(crate) fn typed_names(&self) -> impl Iterator<Item = &str> {
        let typed = self.controls.iter().filter(|control| control.is_typed());
        typed.map(|control| control.name.as_str()).filter(|name| !name.is_empty())
    }

    /// Returns the index of the form's one password field. A form with two such fields sets a
    /// password, and gives `None`.
    pub(crate) fn password(&self) -> Option<usize> {
        let code = self.code();
        let mut fields = self.indexes_of(ControlKind::Password);
        fields.retain(|&index| Some(index) != code);
        // A field with no name is never sent. Beside another, it only catches a browser's autofill.
        if fields.len() > 1 {
            fields.retain(|&index| !self.controls[index].name.is_empty());
        }
        if let [only] = fields[..] { Some(only) } else { None }
    }

    /// Returns the index of the field for the user's name.
    pub(crate) fn user(&self) -> Option<usize> {
        let code = self.code();
        let password = self.password();
        let mut fields = self.indexes_of(ControlKind::Text);
        fields.retain(|&index| Some(index) != code && !self.controls[index].name.is_empty());
        let before_password =
            password.and_then(|password| fields.iter().copied().rfind(|&index| index < password));
        if password.is_none() {
            fields.retain(|&index| self.controls[index].sign_of_user() != UserSign::None);
        }
        fields.into_iter().min_by_key(|&index| {
            let field = &self.controls[index];
            let sign = field.sign_of_user();
            // Of two fields with the same words, the one by the password belongs to the login. With
            // no words to go by, the name comes first.
            let is_by_password = sign != UserSign::None && Some(index) == before_password;
            (sign, !field.value.is_empty(), !is_by_password)
        })
    }

    /// Returns the index of the field that is, or may be, for a one-time code.
    pub(crate) fn code(&self) -> Option<usize> {
        let passwords = self.indexes_of(ControlKind::Password);
        let mut texts_before_password = self.indexes_of(ControlKind::Text);
        texts_before_password
            .retain(|index| passwords.first().is_some_and(|password| index < password));

        let mut possible = None;
        for (index, field) in self.controls.iter().enumerate() {
            if !field.is_typed() {
                continue;
            }
            if field.autocomplete == "one-time-code" {
                return Some(index);
            }
            let is_only_password = passwords == [index];
            if is_only_password || is_about_user(&field.marks) {
                continue;
            }
            if field.is_about(is_about_one_time_code) {
                return Some(index);
            }
            let may_be_code = mentions(&field.marks, &CODE)
                || (mentions(&field.caption, &CODE) && !is_about_user(&field.caption));
            // The only field before the password takes the name, even if it is called `empCode`.
            let takes_user_name = texts_before_password == [index];
            if may_be_code && !takes_user_name && possible.is_none() {
                possible = Some(index);
            }
        }
        possible
    }

    /// True if the form asks for a one-time code beyond doubt, and not for a voucher's or an
    /// area's.
    pub(in crate::agent::page) fn surely_asks_for_code(&self) -> bool {
        self.code().is_some_and(|index| self.controls[index].is_about(is_about_one_time_code))
    }

    /// Returns the index of the form's only field to type in, unless that is for a search.
    pub(crate) fn lone_field(&self) -> Option<usize> {
        let mut fields = self.controls.iter().enumerate().filter(|(_, field)| field.is_typed());
        let (index, field) = fields.next()?;
        if fields.next().is_some() || mentions(&field.marks, &["search", "q", "query"]) {
            return None;
        }
        Some(index)
    }

    /// True if the form is the first page of a login that asks for the password on the next.
    pub(in crate::agent::page) fn asks_for_user(&self, is_on_login_page: bool) -> bool {
        let is_login = is_on_login_page
            || is_about_login(&self.label)
            || self.controls.iter().any(|field| field.autocomplete.contains("username"));
        let is_other = is_about_signup(&self.label) || is_about_declining(&self.label);
        is_login
            && !is_other
            && self.indexes_of(ControlKind::Password).is_empty()
            && self.user().or(self.lone_field()).is_some()
    }

    /// True if a person has nothing to type or choose in the form.
    pub(in crate::agent::page) fn is_ready(&self) -> bool {
        self.action.is_some()
            && self
                .controls
                .iter()
                .all(|field| matches!(field.kind, ControlKind::Hidden | ControlKind::Button))
    }

    fn indexes_of(&self, kind: ControlKind) -> Vec<usize> {
        (0..self.controls.len()).filter(|&index| self.controls[index].kind == kind).collect()
    }
}

impl Control {
    fn sign_of_user(&self) -> UserSign {
        if self.autocomplete.contains("username") {
            UserSign::Autocomplete
        } else if is_surely_about_user(&self.marks) {
            UserSign::SureName
        } else if is_surely_about_user(&self.caption) {
            UserSign::SureLabel
        } else if is_about_user(&self.marks) {
            UserSign::LikelyName
        } else if is_about_user(&self.caption) {
            UserSign::LikelyLabel
        } else {
            UserSign::None
        }
    }

    /// True if the control's attributes or its label are about `topic`.
    fn is_about(&self, topic: fn(&str) -> bool) -> bool {
        topic(&self.marks) || topic(&self.caption)
    }
}

/// True if a field with this name may take a one-time code.
pub(crate) fn is_about_code(text: &str) -> bool {
    is_about_one_time_code(text) || mentions(text, &CODE)
}

fn is_about_one_time_code(text: &str) -> bool {
    mentions(text, &ONE_TIME_CODE)
}
