//! `import` and `export`.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use http::Method;

use super::connect::with_api;
use super::input::{about, read_cookie_file, remarks};
use super::output::{CommandResult, Output, count, note, status, write_private};
use crate::admin::{Call, CookiePage, Imported, LEFT_OUT, LOSSES, Mode};
use crate::config::Config;
use crate::formats;
use crate::system::text::Printable;

#[derive(clap::Args)]
pub(super) struct Import {
    /// The file, in any known format; `-` is stdin
    file: PathBuf,
    /// The URL that the cookies belong to, for input with no domains, such as a Cookie header
    #[arg(long)]
    url: Option<String>,
    /// Import only the cookies of this domain and its subdomains
    #[arg(long)]
    domain: Option<String>,
    /// Empty the jar first
    #[arg(long)]
    replace: bool,
}

#[derive(clap::Args)]
pub(super) struct Export {
    /// The format of the cookie file
    #[arg(long, value_enum, default_value = "json", ignore_case = true)]
    format: formats::Export,
    /// Write to this file, readable only by you, in place of stdout
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

/// The query parameters of the API's import.
#[derive(serde::Serialize)]
pub(super) struct ImportOptions {
    pub mode: Mode,
    pub url: Option<String>,
    pub domain: Option<String>,
}

pub(super) async fn import(
    config: &Config,
    out: Output,
    Import { file, replace, url, domain }: Import,
) -> CommandResult {
    let mode = if replace { Mode::Replace } else { Mode::Merge };
    if file == Path::new("-") && std::io::stdin().is_terminal() {
        note("Paste the cookies, and then press Ctrl-D.");
    }
    let options = ImportOptions { mode, url, domain };
    let report = import_bytes(config, &file, read_cookie_file(&file)?, options).await?;
    show_import(config, out, &report)
}

/// Imports a cookie file's contents into the jar. `source` names the file in errors.
pub(super) async fn import_bytes(
    config: &Config,
    source: &Path,
    bytes: Vec<u8>,
    options: ImportOptions,
) -> CommandResult<Imported> {
    let jar = config.jar().unwrap_or_default();
    let call = Call::on_jar(Method::POST, &jar, "import").query(options)?.bytes(bytes);
    with_api(config, async |api| api.ask(call).await.map_err(|error| about(source, error))).await
}

/// Prints an import's report. The exit status is a failure if the source should have given cookies, and
/// gave none.
pub(super) fn show_import(config: &Config, out: Output, report: &Imported) -> CommandResult {
    let jar = config.jar().unwrap_or_default();
    out.show(report, |report| {
        for remark in remarks(report) {
            note(remark);
        }
        let mut imported = count(report.imported, "cookie");
        if report.did_not_fit > 0 {
            imported =
                format!("{} of {imported}", report.imported.saturating_sub(report.did_not_fit));
        }
        let skipped = report.skipped.len();
        format!("Imported {imported} ({}) into the jar {jar}; skipped {skipped}.\n", report.format)
    })?;
    let has_problem = !report.skipped.is_empty() || report.hint.is_some();
    status(report.imported > 0 || !has_problem)
}

pub(super) async fn export(config: &Config, Export { format, output }: Export) -> CommandResult {
    let jar = config.jar().unwrap_or_default();
    let call = Call::on_jar(Method::GET, &jar, "export").query([("format", format)])?;
    let (headers, file) = with_api(config, async |api| {
        let first = Call::on_jar(Method::GET, &jar, "cookies").query([("limit", 1)])?;
        if api.ask::<CookiePage>(first).await?.cookies.is_empty() {
            note(format_args!("The jar {jar} is empty. `jarkeeper jars` lists the jars."));
        }
        let (head, body) = api.send(call).await?.into_parts();
        Ok((head.headers, axum::body::to_bytes(body, usize::MAX).await?))
    })
    .await?;
    if let Some(losses) = headers.get(LOSSES).filter(|losses| !losses.is_empty()) {
        note(Printable(losses.as_bytes()));
    }
    let left_out = headers.get(LEFT_OUT).and_then(|value| value.to_str().ok()?.parse().ok());
    if let Some(left_out) = left_out
        && left_out > 0
    {
        note(format_args!(
            "Left out {} that this format cannot hold. --format json holds all.",
            count(left_out, "cookie")
        ));
    }
    if format == formats::Export::Netscape && memchr::memmem::find(&file, b"\n#HttpOnly_").is_some()
    {
        note("wget would drop the HttpOnly cookies of this file. For wget, use --format wget.");
    }
    write_private(output.as_deref().unwrap_or(Path::new("-")), &file)?;
    Ok(ExitCode::SUCCESS)
}
