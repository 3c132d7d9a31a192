//! The settings file that keeps a jar logged in, after a login on demand has shown how.

use crate::agent::{Lesson, quoted};
use crate::rules::{SitePattern, SiteRule};
use crate::store::JarName;

/// Returns the text of the settings file, or `None` if `site` has no account for `jar`.
///
/// The file has no password. `lesson` is what a browser has taught us, if the login used one.
pub(super) fn settings_text(
    site: &SiteRule,
    jar: &JarName,
    lesson: Option<&Lesson>,
) -> Option<String> {
    let (rule, account) = site.account_for(jar)?;
    let mut page = rule.home.clone();
    let mut hosts: Vec<String> = site.patterns.iter().map(SitePattern::to_string).collect();
    // These are the last keys of [site.login]: the learnt steps, or `browser = true`.
    let mut login_method = String::new();
    if let Some(Lesson { recipe, why_no_steps, .. }) = lesson {
        hosts.extend(recipe.other_origins().iter().map(|url| SitePattern::around(url).to_string()));
        hosts.dedup();
        if recipe.has_steps() {
            (page, login_method) = recipe.to_settings(rule.home.as_ref()?);
        } else {
            if let Some(reason) = why_no_steps {
                // The reason quotes the site's name for a field, which must not end the comment.
                let reason = reason.replace(char::is_control, " ");
                login_method = format!("# No steps were learnt: {reason}.\n");
            }
            login_method += "browser = true\n";
        }
    }

    let mut text = format!("[[site]]\nhost = {}\n", one_or_list(&hosts));
    if *jar != JarName::default() {
        text += &format!("jars = {}\n", quoted(jar.as_str()));
    }
    if site.route.tls.is_special() {
        text += "# Copy this host's TLS keys, such as `fingerprint`, from your other settings.\n";
    }
    text += "\n[site.login]\n";
    if let Some(page) = page {
        text += &format!("page = {}\n", quoted(page.as_str()));
    }
    if let Some(user) = &account.user {
        text += &format!("user = {}\n", quoted(user));
    }
    if account.password.is_some() {
        text += "password = \"${SITE_PASSWORD}\"\n";
    }
    if account.totp.is_some() {
        text += "totp = \"${SITE_TOTP}\"\n";
    }
    if !rule.providers.is_empty() {
        let providers: Vec<_> = rule.providers.iter().map(ToString::to_string).collect();
        text += &format!("providers = {}\n", one_or_list(&providers));
    }
    text += "on_failure = \"error\"\n";
    text += &login_method;
    Some(text)
}

/// Writes one text as a TOML string, and any other number of texts as an array.
fn one_or_list(texts: &[String]) -> String {
    let texts: Vec<_> = texts.iter().map(|text| quoted(text)).collect();
    if let [only] = &texts[..] { only.clone() } else { format!("[{}]", texts.join(", ")) }
}
