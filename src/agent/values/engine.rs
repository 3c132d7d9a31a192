//! Evaluating expressions with MiniJinja, within a limit on work and memory.

use std::collections::BTreeSet;
use std::error::Error as _;
use std::sync::LazyLock;

use minijinja::machinery::{Instruction, get_compiled_template};
use minijinja::syntax::SyntaxConfig;
use minijinja::{Environment, Error, ErrorKind, UndefinedBehavior, Value};
use tokio::sync::Semaphore;

use super::error::ValueError;
use super::functions::{self, BadArgument};
use crate::rules::Expression;

// One unit of fuel pays for one instruction, or for 64 bytes that an expression makes or reads.
/// The fuel for the first attempt, which runs on the request's own thread. It is enough for a
/// signature.
const QUICK_FUEL: u64 = 2_000;
/// The most fuel that any expression gets, which also keeps its memory under 64 MiB.
const MAX_FUEL: u64 = 1_000_000;
/// How much of an expression an error quotes.
const MAX_QUOTED_CHARS: usize = 60;

static QUICK: LazyLock<Environment> = LazyLock::new(|| environment(QUICK_FUEL));
static SLOW: LazyLock<Environment> = LazyLock::new(|| environment(MAX_FUEL));
/// Limits how many slow expressions run at once. Devices choose the number of hash rounds, and must
/// not be able to keep every core busy.
static SLOW_PERMITS: Semaphore = Semaphore::const_new(2);

/// Checks an expression, and returns the names of the values that it reads.
pub(crate) fn compile(source: &str, has_statements: bool) -> Result<BTreeSet<String>, String> {
    let text = if has_statements {
        source.to_string()
    } else {
        QUICK.compile_expression(source).map_err(describe)?;
        format!("{{{{ {source} }}}}")
    };
    let template = QUICK.template_from_str(&text).map_err(describe)?;

    // MiniJinja's own list of variables lacks those that are only sliced, as in `key[:16]`. It also
    // looks a function up only when it comes to it, and by then a login would be under way.
    let undeclared = template.undeclared_variables(false);
    let instructions = &get_compiled_template(&template).instructions;
    let mut locals = BTreeSet::from(["loop"]);
    let mut variables = BTreeSet::new();
    for instruction in (0..).map_while(|index| instructions.get(index)) {
        match *instruction {
            Instruction::StoreLocal(name) => {
                locals.insert(name);
            }
            Instruction::Lookup(name) if undeclared.contains(name) || !locals.contains(name) => {
                variables.insert(name.to_string());
            }
            Instruction::CallFunction(name, ..)
            | Instruction::CallMethod(name, ..)
            | Instruction::ApplyFilter(name, ..)
                if !is_function(name) =>
            {
                return Err(format!("there is no function `{name}`"));
            }
            _ => {}
        }
    }
    Ok(variables)
}

/// Returns the message for an error in an expression's source.
fn describe(error: Error) -> String {
    match error.detail() {
        Some(detail) => detail.into(),
        None => error.kind().to_string(),
    }
}

/// True if `name` is one of our functions, or one of Jinja's functions and filters.
pub(crate) fn is_function(name: &str) -> bool {
    let is_global = QUICK.globals().any(|(global, _)| global == name);
    // A filter is looked up by calling it. Any other error shows that the filter exists.
    let call = QUICK.empty_state().apply_filter(name, &[]);
    let is_unknown_filter = call.is_err_and(|error| error.kind() == ErrorKind::UnknownFilter);
    is_global || !is_unknown_filter
}

/// Evaluates an expression. `variables` is a map with a value for each name that it reads.
///
/// An expression that runs out of fuel is run again on the blocking pool, with more.
pub(super) async fn evaluate(
    expression: &Expression,
    variables: Value,
) -> Result<Value, ValueError> {
    let mut result = run(&QUICK, expression, variables.clone());
    if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::OutOfFuel) {
        tracing::debug!("an expression ran out of fuel, and is run again on the blocking pool");
        let _permit = SLOW_PERMITS.acquire().await;
        let owned_expression = expression.clone();
        let work = tokio::task::spawn_blocking(move || run(&SLOW, &owned_expression, variables));
        result = work.await.unwrap_or(Err(ErrorKind::InvalidOperation.into()));
    }
    match result {
        Ok(value) if value.is_undefined() => Err(failure(expression, "it has no value")),
        Ok(value) => Ok(value),
        Err(error) => Err(failure(expression, &cause_of(&error))),
    }
}

/// Returns the error for an expression that failed, which quotes the start of its source.
pub(super) fn failure(expression: &Expression, cause: &str) -> ValueError {
    let start = expression.source.trim().lines().next().unwrap_or_default();
    ValueError::Expression(start.chars().take(MAX_QUOTED_CHARS).collect(), cause.into())
}

fn run(
    environment: &Environment,
    expression: &Expression,
    variables: Value,
) -> Result<Value, Error> {
    if expression.has_statements {
        environment.render_str(&expression.source, variables).map(Value::from)
    } else {
        environment.compile_expression_owned(expression.source.clone())?.eval(variables)
    }
}

/// Describes why an evaluation failed. MiniJinja's details may quote a value, so they are left out.
fn cause_of(error: &Error) -> String {
    if let Some(BadArgument(cause)) = error.source().and_then(|source| source.downcast_ref()) {
        return (*cause).into();
    }
    match error.kind() {
        ErrorKind::OutOfFuel => "it takes more work or memory than the limit allows".into(),
        ErrorKind::InvalidOperation => {
            "a value does not fit its use. Captures are text, so a count needs `| int`".into()
        }
        kind => kind.to_string(),
    }
}

fn environment(fuel: u64) -> Environment<'static> {
    let mut environment = Environment::new();
    environment.set_fuel(Some(fuel));
    environment.set_undefined_behavior(UndefinedBehavior::Strict);
    // A line that holds only a statement adds nothing to the value.
    if let Ok(syntax) = SyntaxConfig::builder().trim_blocks(true).lstrip_blocks(true).build() {
        environment.set_syntax(syntax);
    }
    // People write `text.upper()`, as in Python.
    environment.set_unknown_method_callback(|state, value, name, arguments| {
        state.apply_filter(name, &[std::slice::from_ref(value), arguments].concat())
    });
    environment.remove_global("debug");
    functions::add_to(&mut environment);
    environment
}
