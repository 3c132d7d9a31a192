//! The words by which a person knows a login, in a link, a button or an address.

const LOGIN: [&str; 22] = [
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
    "connexion",
    "iniciarsesión",
    "accedi",
    "inloggen",
    "войти",
    "登录",
    "ログイン",
];
const LOGOUT: [&str; 7] =
    ["logout", "logoff", "signout", "signoff", "abmelden", "déconnexion", "endsession"];
const SIGNUP: [&str; 6] =
    ["signup", "register", "registration", "createaccount", "join", "subscribe"];

pub(crate) fn is_about_login(text: &str) -> bool {
    mentions(text, &LOGIN) && !is_about_logout(text)
}

pub(crate) fn is_about_logout(text: &str) -> bool {
    mentions(text, &LOGOUT)
}

pub(super) fn is_about_signup(text: &str) -> bool {
    mentions(text, &SIGNUP)
}

/// As one word or two, so that `Sign in` and `doLogin` count, and `blog/index` and `lesson` do not.
pub(super) fn mentions(text: &str, known: &[&str]) -> bool {
    let mut words = vec![String::new()];
    let mut was_lower = false;
    for character in text.chars().take(500) {
        if !character.is_alphanumeric() || (was_lower && character.is_uppercase()) {
            words.push(String::new());
        }
        was_lower = character.is_lowercase();
        if let Some(word) = words.last_mut().filter(|_| character.is_alphanumeric()) {
            word.extend(character.to_lowercase());
        }
    }
    words.retain(|word| !word.is_empty());
    let pairs: Vec<_> = words.windows(2).map(<[String]>::concat).collect();
    words.iter().chain(&pairs).any(|word| known.contains(&word.as_str()))
}

/// The words of a text, but for those with a digit, which change from one time to the next.
pub(crate) fn steady_words(text: &str, with_numbers: bool) -> impl Iterator<Item = String> {
    let is_steady = move |word: &&str| match word.bytes().filter(u8::is_ascii_digit).count() {
        0 => !word.is_empty(),
        digits => with_numbers && digits == word.len(),
    };
    text.split(|c: char| !c.is_alphanumeric()).filter(is_steady).map(str::to_lowercase)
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
