//! The names in a login rule: whether each has a value where it is used, which of them a session
//! keeps, and which steps send the account's secret.

use std::collections::BTreeSet;

use super::error::Problem;
use crate::rules::{
    GIVEN_NAMES, LoginMethod, LoginRule, NamedValues, Part, Payload, Step, Template, Token,
};

type Names<'a> = BTreeSet<&'a str>;

/// Checks the rule's names, and works out what follows from them.
pub(super) fn resolve(rule: &mut LoginRule) -> Result<(), Problem> {
    check_definitions(rule)?;
    check_steps(rule)?;
    rule.values.of_session = values_of_session(rule);
    order_tokens(rule)?;
    check_uses_in_session(rule)?;
    mark_secret_steps(rule);
    Ok(())
}

fn check_definitions(rule: &LoginRule) -> Result<(), Problem> {
    let values = &rule.values;
    let captured = captured_by(rule.steps());
    let computed_tokens = rule.tokens.iter().filter(|token| token.template().is_some());
    let mut taken = captured.clone();
    taken.extend(rule.tokens.iter().flat_map(captured_before));
    for name in values.computed.keys().chain(computed_tokens.map(|token| &token.name)) {
        if !taken.insert(name) {
            return Err(format!("`{name}` names two values. Rename one").into());
        }
    }
    taken.extend(GIVEN_NAMES.into_iter().chain(["request"]));
    taken.extend(rule.tokens.iter().map(|token| token.name.as_str()));
    for (name, template) in &values.computed {
        if values.ingredients([template]).names.contains(name.as_str()) {
            return Err(format!("the value `{name}` is computed from itself").into());
        }
        check(template, values, &taken, "is not the name of any value")?;
    }
    for (name, first_value) in &values.lasting {
        if !captured.contains(name.as_str()) {
            return Err(format!("`keep.{name}` needs a step that captures `{name}`").into());
        }
        check(first_value, values, &["user", "password"].into(), "cannot be a first value")?;
    }
    Ok(())
}

/// A step may use what the steps before it have captured.
fn check_steps(rule: &LoginRule) -> Result<(), Problem> {
    const TOO_EARLY: &str = "is used before any step captures it";
    let mut known = Names::from(GIVEN_NAMES);
    known.extend(rule.values.lasting.keys().map(String::as_str));
    for step in rule.steps() {
        for template in step.templates() {
            check(template, &rule.values, &known, TOO_EARLY)?;
        }
        known.extend(step.captured_names());
        for (_, template) in &step.new_cookies {
            check(template, &rule.values, &known, TOO_EARLY)?;
        }
    }
    Ok(())
}

/// The captures and computed values of a login that are still needed when it is over.
fn values_of_session(rule: &LoginRule) -> BTreeSet<String> {
    let values = &rule.values;
    let captured = captured_by(rule.steps());
    let mut of_login = captured.clone();
    of_login.extend(GIVEN_NAMES);

    let mut to_read: Vec<&Template> = rule.tokens.iter().filter_map(Token::template).collect();
    for step in steps_in_session(rule) {
        to_read.extend(step.templates());
    }
    let mut seen = Names::new();
    let mut kept = BTreeSet::new();
    while let Some(template) = to_read.pop() {
        for name in template.variables().filter(|name| seen.insert(name)) {
            let Some(definition) = values.computed.get(name) else {
                kept.extend(captured.get(name).map(|name| name.to_string()));
                continue;
            };
            let ingredients = values.ingredients([definition]);
            let mut sources =
                ingredients.names.iter().filter(|it| !values.computed.contains_key(**it));
            let is_of_login = sources.clone().all(|source| of_login.contains(source));
            // A constant or a `${secret}` can be read again at any time.
            let is_constant = !ingredients.has_expression && sources.next().is_none();
            if is_of_login && !is_constant && !rule.steps().is_empty() {
                kept.insert(name.into());
            } else {
                to_read.push(definition);
            }
        }
    }
    kept
}

/// Puts each computed token after the tokens that it reads. One that reads the request comes as late
/// as it can, so that it signs what the others have put in.
fn order_tokens(rule: &mut LoginRule) -> Result<(), Problem> {
    let mut waiting = std::mem::take(&mut rule.tokens);
    waiting.sort_by_key(|token| {
        let ingredients = rule.values.ingredients(token.template());
        (token.template().is_some(), ingredients.names.contains("request"))
    });
    while !waiting.is_empty() {
        let is_ready = |token: &Token| {
            let names = rule.values.ingredients(token.template()).names;
            waiting
                .iter()
                .all(|other| other.template().is_none() || !names.contains(other.name.as_str()))
        };
        let Some(index) = waiting.iter().position(is_ready) else {
            return Err(format!("the token `{}` is computed from itself", waiting[0].name).into());
        };
        rule.tokens.push(waiting.remove(index));
    }
    Ok(())
}

fn check_uses_in_session(rule: &LoginRule) -> Result<(), Problem> {
    const UNKNOWN: &str = "has no value there";
    let values = &rule.values;
    if let Some(name) = values.lasting.keys().find(|name| values.of_session.contains(*name)) {
        return Err(format!("`{name}` is in `keep`, so only the login's steps may use it").into());
    }
    let mut known = Names::from(["user", "page", "refused"]);
    known.extend(values.of_session.iter().map(String::as_str));

    // The password passes the account's gate only in a login.
    let mut in_logout = known.clone();
    for step in &rule.logout {
        for template in step.templates() {
            check(template, values, &in_logout, "has no value in a logout")?;
        }
        in_logout.extend(step.captured_names());
    }
    for step in rule.tokens.iter().filter_map(|token| token.before.as_deref()) {
        for template in step.templates() {
            check(template, values, &known, UNKNOWN)?;
        }
    }
    known.insert("password");
    let mut in_token = known.clone();
    in_token.insert("request");
    in_token.remove("refused");
    in_token.extend(rule.tokens.iter().map(|token| token.name.as_str()));
    in_token.extend(rule.tokens.iter().flat_map(captured_before));
    for template in rule.tokens.iter().filter_map(Token::template) {
        check(template, values, &in_token, UNKNOWN)?;
    }
    known.insert("totp");
    for step in rule.check.iter().chain(rule.tokens.iter().filter_map(Token::step)) {
        for template in step.templates() {
            check(template, values, &known, UNKNOWN)?;
        }
    }
    Ok(())
}

/// Marks the steps that send the account's secret, or something that is computed from it. Where none
/// names it, it is written out or comes from a `${secret}`, and any step that sends something may hold it.
fn mark_secret_steps(rule: &mut LoginRule) {
    let LoginRule { method: LoginMethod::Steps(steps), values, tokens, .. } = rule else { return };
    let mut not_yet_captured: BTreeSet<String> =
        captured_by(steps).into_iter().map(Into::into).collect();
    for step in steps.iter_mut() {
        // A token goes into a step's request too, once all that it needs has been captured.
        let is_signed = tokens.iter().filter(|token| token.goes_with(&step.method)).any(|token| {
            let ingredients = values.ingredients(token.template());
            ingredients.has_password
                && ingredients.names.iter().all(|it| !not_yet_captured.contains(*it))
        });
        step.sends_secret = is_signed || values.ingredients(step.templates()).has_password;
        for name in step.captured_names() {
            not_yet_captured.remove(name);
        }
    }
    if steps.iter().any(|step| step.sends_secret || step.browses) {
        return;
    }
    for step in steps {
        let sends_something = !step.method.is_safe()
            || !matches!(step.payload, Payload::Nothing)
            || !step.headers.is_empty()
            || values.ingredients([&step.url]).has_secret
            || step.url.constant().is_some_and(|url| url.contains('?'));
        step.sends_secret = !step.is_optional && sends_something;
    }
}

/// Succeeds if all that `template` reads is `known`, or is computed from what is.
fn check(
    template: &Template,
    values: &NamedValues,
    known: &Names,
    fault: &str,
) -> Result<(), Problem> {
    let mut to_read = vec![template];
    let mut seen = Names::new();
    while let Some(template) = to_read.pop() {
        for part in &template.0 {
            for name in part.variables().filter(|name| !known.contains(name) && seen.insert(name)) {
                let Some(definition) = values.computed.get(name) else {
                    let piece = if let Part::Expression(it) = part { &it.source } else { name };
                    return Err(Problem::Template {
                        piece: piece.into(),
                        message: format!("{{{{{name}}}}} {fault}"),
                    });
                };
                to_read.push(definition);
            }
        }
    }
    Ok(())
}

/// The steps that run outside a login.
fn steps_in_session(rule: &LoginRule) -> impl Iterator<Item = &Step> {
    let of_tokens = rule.tokens.iter().flat_map(|token| [token.step(), token.before.as_deref()]);
    rule.check.iter().chain(&rule.logout).chain(of_tokens.flatten())
}

fn captured_by(steps: &[Step]) -> Names<'_> {
    steps.iter().flat_map(Step::captured_names).collect()
}

fn captured_before(token: &Token) -> impl Iterator<Item = &str> {
    token.before.iter().flat_map(|step| step.captured_names())
}
