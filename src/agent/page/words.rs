//! The words by which a person knows a login, in a link, a button or an address.

const LOGIN: &[&str] = &[
    "login",
    "logon",
    "signin",
    "signon",
    "authenticate",
    "authorize",
    "sso",
    "saml",
    "oauth",
    "oauth2",
    "openid",
    "sessionnew",
    "sessionsnew",
    "anmelden",
    "anmeldung",
    "einloggen",
    "connexion",
    "iniciarsesión",
    "accedi",
    "inloggen",
    "войти",
    "登录",
    "ログイン",
];
const LOGOUT: &[&str] = &[
    "logout",
    "logoff",
    "signout",
    "signoff",
    "endsession",
    "abmelden",
    "ausloggen",
    "déconnexion",
    "déconnecter",
    "cerrarsesión",
    "salir",
    "sair",
    "esci",
    "uitloggen",
    "wyloguj",
    "выйти",
    "выход",
    "退出",
    "退出登录",
    "ログアウト",
];
const SIGNUP: &[&str] = &[
    "signup",
    "register",
    "registration",
    "createaccount",
    "getstarted",
    "freetrial",
    "join",
    "subscribe",
    "registrieren",
    "neuanmelden",
    "inscription",
    "crearcuenta",
    "registrarse",
    "注册",
];
/// The words in the URL of a page where a site sends a session that it does not let in, or no
/// longer does.
const HOLD: &[&str] = &[
    "verify",
    "verification",
    "2fa",
    "twofactor",
    "mfa",
    "otp",
    "challenge",
    "locked",
    "blocked",
    "expired",
    "timeout",
    "denied",
    "failed",
];
/// The words of a button or a form that does not continue a login.
const DECLINE: [&str; 7] = ["cancel", "back", "forgot", "reset", "deny", "search", "help"];
/// The words that can only mean a user's name.
const USER_NAME: &[&str] = &[
    "benutzer",
    "benutzername",
    "identifiant",
    "utilisateur",
    "usuario",
    "用户名",
    "ユーザー名",
    "user",
    "username",
    "userid",
    "loginid",
];
/// The words that may mean a user's name, though "Mail server" and "Login domain" do not.
const USER: &[&str] = &["login", "email", "mail", "account", "identifier", "uid", "log", "u"];
/// How many characters of a label or an address are read.
pub(super) const MAX_LABEL: usize = 500;

/// True if `text` mentions a login and no logout.
pub(crate) fn is_about_login(text: &str) -> bool {
    mentions(text, LOGIN) && !is_about_logout(text)
}

/// True if `text` says "Log in" and nothing more.
pub(super) fn is_login_alone(text: &str) -> bool {
    LOGIN.contains(&text.replace(|c: char| !c.is_alphanumeric(), "").to_lowercase().as_str())
}

/// True if the first two words of `text` say "Log in" and nothing more.
pub(super) fn starts_with_login(text: &str) -> bool {
    let words: Vec<_> = text.split_whitespace().take(2).collect();
    // "Login help" has the noun, where "Log in to the Help Desk" has the verb.
    is_login_alone(&words.concat())
}

/// True if `text` mentions a logout. In German, "abmelden" also cancels a newsletter.
pub(crate) fn is_about_logout(text: &str) -> bool {
    mentions(text, LOGOUT) && !mentions(text, &["newsletter"])
}

pub(super) fn is_about_signup(text: &str) -> bool {
    mentions(text, SIGNUP) || (mentions(text, &["create"]) && mentions(text, &["account"]))
}

/// True if a URL with these words is one where a site holds a session back.
pub(crate) fn is_about_hold(text: &str) -> bool {
    mentions(text, HOLD)
}

/// True if a button or a form with these words does something other than continue a login.
pub(super) fn is_about_declining(text: &str) -> bool {
    mentions(text, &DECLINE)
}

/// True if one segment of a path names a logout and nothing else, as `sign_out.php` does.
pub(crate) fn is_logout_segment(segment: &str) -> bool {
    let stem = segment.split(['.', ';']).next().unwrap_or_default();
    LOGOUT.contains(&stem.replace(['-', '_'], "").to_lowercase().as_str())
}

/// True if a field with this name may take a user name.
pub(crate) fn is_about_user(text: &str) -> bool {
    is_surely_about_user(text) || mentions(text, USER)
}

pub(super) fn is_surely_about_user(text: &str) -> bool {
    mentions(text, USER_NAME)
}

/// True if a field with this name takes a password.
pub(crate) fn is_about_password(text: &str) -> bool {
    mentions(text, &["password", "passwd", "pass", "pwd", "pw", "passphrase", "pin", "secret"])
}

/// True if `text` has one of the `known` words, written as one whole word or as two.
///
/// So `Sign in` mentions "signin" and `doLogin` mentions "login", but `blog/index` does not.
pub(crate) fn mentions(text: &str, known: &[&str]) -> bool {
    let words = lowercase_words(text);
    let pairs: Vec<String> = words.windows(2).map(|pair| pair.concat()).collect();
    words.iter().chain(&pairs).any(|word| known.contains(&word.as_str()))
}

/// Splits the start of `text` into words, at punctuation and at the capitals of `camelCase`.
fn lowercase_words(text: &str) -> Vec<String> {
    let mut words = Vec::new();
    let mut word = String::new();
    let mut was_lower = false;
    for character in text.chars().take(MAX_LABEL) {
        let ends_word = !character.is_alphanumeric() || (was_lower && character.is_uppercase());
        if ends_word && !word.is_empty() {
            words.push(std::mem::take(&mut word));
        }
        if character.is_alphanumeric() {
            word.extend(character.to_lowercase());
        }
        was_lower = character.is_lowercase();
    }
    if !word.is_empty() {
        words.push(word);
    }
    words
}

/// What becomes of a word of digits alone.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Numbers {
    Keep,
    Skip,
}

/// Returns the words of `text` in lower case. A word with a digit is left out, since it may change
/// from one request to the next.
pub(crate) fn stable_words(text: &str, numbers: Numbers) -> impl Iterator<Item = String> {
    text.split(|c: char| !c.is_alphanumeric())
        .filter(move |word| {
            let digits = word.bytes().filter(u8::is_ascii_digit).count();
            let is_number = digits == word.len();
            !word.is_empty() && (digits == 0 || (numbers == Numbers::Keep && is_number))
        })
        .map(str::to_lowercase)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_count_whole() {
        for text in ["Sign in", "/users/sign_in", "Special:UserLogin", "/wp-login.php?a", "LOG IN"]
        {
            assert!(is_about_login(text), "{text}");
        }
        for text in ["/blog/index", "lesson", "catalog in", "wp-login.php?action=logout"] {
            assert!(!is_about_login(text), "{text}");
        }
    }
}
