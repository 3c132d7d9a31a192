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

/// Checks that no name is defined twice, and that the `value` and `keep` tables read only what they may.
fn check_definitions(rule: &LoginRule) -> Result<(), Problem> {
    let values = &rule.values;
    let captured = captured_by(rule.steps());
    let mut defined = captured.clone();
    defined.extend(rule.tokens.iter().flat_map(captured_before));
    let computed_tokens = rule.tokens.iter().filter(|token| token.template().is_some());
    for name in values.computed.keys().chain(computed_tokens.map(|token| &token.name)) {
        if !defined.insert(name) {
            return Err(format!("`{name}` names two values. Rename one").into());
        }
    }

    defined.extend(GIVEN_NAMES);
    defined.insert("request");
    defined.extend(rule.tokens.iter().map(|token| token.name.as_str()));
    for (name, template) in &values.computed {
        if values.ingredients([template]).names.contains(name.as_str()) {
            return Err(format!("the value `{name}` is computed from itself").into());
        }
        check_template(template, values, &defined, "is not the name of any value")?;
    }
    for (name, first_value) in &values.lasting {
        if !captured.contains(name.as_str()) {
            return Err(format!("`keep.{name}` needs a step that captures `{name}`").into());
        }
        check_template(
            first_value,
            values,
            &["user", "password"].into(),
            "cannot be a first value",
        )?;
    }
    Ok(())
}

/// Checks that each step of the login uses only what the steps before it have captured.
fn check_steps(rule: &LoginRule) -> Result<(), Problem> {
    const TOO_EARLY: &str = "is used before any step captures it";
    let mut known = Names::from(GIVEN_NAMES);
    known.extend(rule.values.lasting.keys().map(String::as_str));
    for step in rule.steps() {
        check_step(step, &rule.values, &known, TOO_EARLY)?;
        // A step's new cookies are made from its response, so they may use its own captures.
        known.extend(step.captured_names());
        for (_, template) in &step.new_cookies {
            check_template(template, &rule.values, &known, TOO_EARLY)?;
        }
    }
    Ok(())
}

/// Returns the captures and computed values of a login that are still needed when it is over.
fn values_of_session(rule: &LoginRule) -> BTreeSet<String> {
    let values = &rule.values;
    let captured = captured_by(rule.steps());
    let mut known_in_login = captured.clone();
    known_in_login.extend(GIVEN_NAMES);

    // Start from all that is filled in after the login, and follow each name to its definition.
    let mut to_read: Vec<&Template> = rule.tokens.iter().filter_map(Token::template).collect();
    for step in steps_in_session(rule) {
        to_read.extend(step.templates());
    }
    let mut seen = Names::new();
    let mut needed = BTreeSet::new();
    while let Some(template) = to_read.pop() {
        for name in template.variables() {
            if !seen.insert(name) {
                continue;
            }
            if let Some(definition) = values.computed.get(name) {
                if is_computed_in_login(definition, rule, &known_in_login) {
                    needed.insert(name.into());
                } else {
                    to_read.push(definition);
                }
            } else if captured.contains(name) {
                needed.insert(name.into());
            }
        }
    }
    needed
}

/// True if the value with this `definition` is computed once in the login and stored, and false if it
/// is computed anew for each use.
fn is_computed_in_login(definition: &Template, rule: &LoginRule, known_in_login: &Names) -> bool {
    let ingredients = rule.values.ingredients([definition]);
    let mut inputs = ingredients.names;
    inputs.retain(|name| !rule.values.computed.contains_key(*name));
    // A constant or a `${secret}` can be read again at any time.
    let is_constant = !ingredients.has_expression && inputs.is_empty();
    let has_all_inputs = inputs.iter().all(|name| known_in_login.contains(name));
    has_all_inputs && !is_constant && !rule.steps().is_empty()
}

/// Puts each computed token after the tokens that it reads. A token that reads the request comes as
/// late as it can, so that it signs what the others have put in.
fn order_tokens(rule: &mut LoginRule) -> Result<(), Problem> {
    let mut waiting = std::mem::take(&mut rule.tokens);
    waiting.sort_by_key(|token| {
        let is_computed = token.template().is_some();
        let reads_request = rule.values.ingredients(token.template()).names.contains("request");
        (is_computed, reads_request)
    });
    while !waiting.is_empty() {
        let ready = waiting.iter().position(|token| !reads_any_of(token, &waiting, &rule.values));
        let Some(index) = ready else {
            return Err(format!("the token `{}` is computed from itself", waiting[0].name).into());
        };
        rule.tokens.push(waiting.remove(index));
    }
    Ok(())
}

/// True if `token` reads one of the computed tokens among `others`.
fn reads_any_of(token: &Token, others: &[Token], values: &NamedValues) -> bool {
    let names = values.ingredients(token.template()).names;
    others.iter().any(|other| other.template().is_some() && names.contains(other.name.as_str()))
}

/// Checks the names in all that is filled in after the login: the logout, the tokens and the check.
fn check_uses_in_session(rule: &LoginRule) -> Result<(), Problem> {
    const UNKNOWN: &str = "has no value there";
    let values = &rule.values;
    if let Some(name) = values.lasting.keys().find(|name| values.of_session.contains(*name)) {
        return Err(format!("`{name}` is in `keep`, so only the login's steps may use it").into());
    }
    let mut in_session = Names::from(["user", "page", "refused"]);
    in_session.extend(values.of_session.iter().map(String::as_str));

    // A logout and a token's `before` step do not get the password, since only a login passes the
    // account's gate.
    let mut in_logout = in_session.clone();
    for step in &rule.logout {
        check_step(step, values, &in_logout, "has no value in a logout")?;
        in_logout.extend(step.captured_names());
    }
    for step in rule.tokens.iter().filter_map(|token| token.before.as_deref()) {
        check_step(step, values, &in_session, UNKNOWN)?;
    }

    let mut in_token = in_session.clone();
    in_token.extend(["password", "request"]);
    in_token.remove("refused");
    in_token.extend(rule.tokens.iter().map(|token| token.name.as_str()));
    in_token.extend(rule.tokens.iter().flat_map(captured_before));
    for template in rule.tokens.iter().filter_map(Token::template) {
        check_template(template, values, &in_token, UNKNOWN)?;
    }

    let mut in_check_or_token_step = in_session;
    in_check_or_token_step.extend(["password", "totp"]);
    for step in rule.check.iter().chain(rule.tokens.iter().filter_map(Token::step)) {
        check_step(step, values, &in_check_or_token_step, UNKNOWN)?;
    }
    Ok(())
}

/// Marks the steps that send the account's secret, or something that is computed from the secret.
fn mark_secret_steps(rule: &mut LoginRule) {
    let LoginRule { method: LoginMethod::Steps(steps), values, tokens, .. } = rule else { return };
    let mut not_yet_captured: BTreeSet<String> =
        captured_by(steps).into_iter().map(Into::into).collect();
    for step in steps.iter_mut() {
        // A token goes into a step's request too, once all that it needs has been captured.
        let is_signed = tokens.iter().filter(|token| token.goes_with(&step.method)).any(|token| {
            let ingredients = values.ingredients(token.template());
            ingredients.has_password
                && ingredients.names.iter().all(|name| !not_yet_captured.contains(*name))
        });
        step.sends_secret = is_signed || values.ingredients(step.templates()).has_password;
        for name in step.captured_names() {
            not_yet_captured.remove(name);
        }
    }
    if steps.iter().any(|step| step.sends_secret || step.browses) {
        return;
    }
    // No step names the secret, so it is written out or comes from a `${secret}`. Any step that sends
    // something may then hold it.
    for step in steps {
        let sends_something = !step.method.is_safe()
            || !matches!(step.payload, Payload::Nothing)
            || !step.headers.is_empty()
            || values.ingredients([&step.url]).has_secret
            || step.url.constant().is_some_and(|url| url.contains('?'));
        step.sends_secret = !step.is_optional && sends_something;
    }
}

/// Does what [`check_template`] does, for each template in the request of `step`.
fn check_step(
    step: &Step,
    values: &NamedValues,
    known: &Names,
    fault: &str,
) -> Result<(), Problem> {
    for template in step.templates() {
        check_template(template, values, known, fault)?;
    }
    Ok(())
}

/// Succeeds if each name that `template` reads is `known`, or is computed from known names. The error
/// is the first other name, followed by `fault`.
fn check_template(
    template: &Template,
    values: &NamedValues,
    known: &Names,
    fault: &str,
) -> Result<(), Problem> {
    let mut to_read = vec![template];
    let mut seen = Names::new();
    while let Some(template) = to_read.pop() {
        for part in &template.0 {
            for name in part.variables() {
                if known.contains(name) || !seen.insert(name) {
                    continue;
                }
                match values.computed.get(name) {
                    Some(definition) => to_read.push(definition),
                    None => return Err(unknown_name(name, part, fault)),
                }
            }
        }
    }
    Ok(())
}

fn unknown_name(name: &str, part: &Part, fault: &str) -> Problem {
    let piece = match part {
        Part::Expression(expression) => &expression.source,
        Part::Text(_) | Part::Variable(_) => name,
    };
    // The doubled braces print as `{{name}}`.
    Problem::Template { piece: piece.into(), message: format!("{{{{{name}}}}} {fault}") }
}

/// Returns the steps that run outside a login.
fn steps_in_session(rule: &LoginRule) -> impl Iterator<Item = &Step> {
    let of_tokens = rule.tokens.iter().flat_map(|token| [token.step(), token.before.as_deref()]);
    rule.check.iter().chain(&rule.logout).chain(of_tokens.flatten())
}

fn captured_by(steps: &[Step]) -> Names<'_> {
    steps.iter().flat_map(Step::captured_names).collect()
}

/// Returns the names that the token's `before` step captures.
fn captured_before(token: &Token) -> impl Iterator<Item = &str> {
    token.before.iter().flat_map(|step| step.captured_names())
}
