//! `nzbox fylr`.

use std::io::{IsTerminal, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, Subcommand};
use http::Response;
use http_body_util::BodyExt;
use serde_json::{Value, json};

use super::common::{Common, Json, this_program};
use super::grant_flags::GrantFlags;
use super::process::{interrupted, status};
use super::render::{self, BOLD, DIM, ODD, say};
use crate::base::error::IoContext;
use crate::base::threads::blocking;
use crate::fylr::call::{self, Form, HttpRequest, Outcome, Payload};
use crate::fylr::{self, Body, Plugins, PluginsBuilder};
use crate::{Error, Host, Result, printable};

const MAX_BODY_MIB: u64 = 512;

/// Where the plugins are, and what they are told.
#[derive(Args, Default)]
#[command(next_help_heading = "fylr plugins")]
pub(super) struct Sources {
    /// A plugin's folder, manifest or .zip, or a folder of plugins
    #[arg(long = "fylr-plugin", value_name = "PATH")]
    plugins: Vec<PathBuf>,
    /// A fylr.yml that lists plugins
    #[arg(long = "fylr-yml", value_name = "FILE")]
    fylr_ymls: Vec<PathBuf>,
    /// YAML or JSON with what a fylr would supply: base config values, api_url, users and tokens
    #[arg(long = "fylr-info", value_name = "FILE")]
    info_files: Vec<PathBuf>,
}

impl Sources {
    pub(super) fn builder(&self, host: &Host) -> Result<PluginsBuilder> {
        let builder = Plugins::builder().home(host.home()).compile_with(this_program()?);
        let builder = builder.beside(host.0.setup().config.clone(), host.script_dirs());
        let builder = self.plugins.iter().fold(builder, PluginsBuilder::plugin);
        let builder = self.fylr_ymls.iter().fold(builder, PluginsBuilder::fylr_yml);
        Ok(self.info_files.iter().fold(builder, PluginsBuilder::info_file))
    }

    /// With none given, the plugin is in the current folder.
    fn or_here(mut self) -> Self {
        if self.plugins.is_empty() && self.fylr_ymls.is_empty() {
            self.plugins.push(".".into());
        }
        self
    }
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// List the plugins and what they offer
    List {
        #[command(flatten)]
        output: Json,
        #[command(flatten)]
        sources: Sources,
    },
    /// Send a request to an endpoint under `extensions`, and print the answer
    Extension {
        /// With one plugin, the name alone is enough
        #[arg(value_name = "PLUGIN:NAME")]
        name: String,
        /// [default: POST with a body, else GET]
        #[arg(long, short = 'X')]
        method: Option<String>,
        /// Add a parameter to the URL
        #[arg(long, value_name = "K=V", value_parser = pair)]
        query: Vec<(String, String)>,
        /// Add a header
        #[arg(long = "header", short = 'H', value_name = "K=V", value_parser = pair)]
        headers: Vec<(String, String)>,
        /// A file with the request's body, or - for stdin
        #[arg(long, value_name = "FILE")]
        body: Option<PathBuf>,
        /// Print the status and the headers too
        #[arg(long, short)]
        include: bool,
        #[command(flatten)]
        setup: Setup,
    },
    /// Run the db_pre_save steps, and print the objects that would be saved
    DbPreSave(Input),
    /// Run a transition_db_pre_save callback
    Transition(Named),
    /// Run a webhook_db_pre_save callback, or send a webhook to an endpoint
    Webhook(Named),
    /// Run the export callback that the export's produce_options name
    Export(Input),
    /// Print a file that the export's plugin produces
    ExportFile {
        /// The file's path in the export
        path: String,
        #[command(flatten)]
        input: Input,
    },
    /// Run the export_transport callback that the transport names
    ExportTransport(Input),
}

#[derive(Args)]
pub(super) struct Named {
    /// With one plugin, the name alone is enough
    #[arg(value_name = "PLUGIN:NAME")]
    name: String,
    #[command(flatten)]
    input: Input,
}

#[derive(Args)]
pub(super) struct Input {
    /// JSON or YAML with `objects`, or `export` and `transport`, and `info`. - reads JSON from stdin
    #[arg(value_name = "INPUT")]
    file: PathBuf,
    #[command(flatten)]
    setup: Setup,
}

#[derive(Args)]
pub(super) struct Setup {
    #[command(flatten)]
    sources: Sources,
    #[command(flatten)]
    grants: GrantFlags,
}

/// `Name=value`, or `Name: value` as curl takes it.
fn pair(text: &str) -> Result<(String, String), &'static str> {
    let at = text.find('=').into_iter().chain(text.find(": ")).min().ok_or("write it as NAME=value")?;
    Ok((text[..at].into(), text[at..].strip_prefix(": ").unwrap_or(&text[at + 1..]).into()))
}

pub(super) async fn execute(common: &Common, command: Command) -> Result<ExitCode> {
    let host = common.host()?;
    let (form, name, input) = match command {
        Command::List { output, sources } => return Ok(list(&sources.or_here().builder(&host)?.build()?, output)),
        Command::Extension { name, method, query, headers, body, include, setup } => {
            let body = body.as_deref().map(read_body).transpose()?.unwrap_or_default().into();
            let request = HttpRequest { method, query, headers, body };
            return print_call(&host, setup, (Form::Extension, &name), request, Payload::default(), include).await;
        }
        Command::DbPreSave(input) => (Form::DbPreSave, String::new(), input),
        Command::Transition(Named { name, input }) => (Form::Transition, name, input),
        Command::Webhook(Named { name, input }) => (Form::Webhook, name, input),
        Command::Export(input) => (Form::Export, String::new(), input),
        Command::ExportFile { path, input } => (Form::ExportFile, path, input),
        Command::ExportTransport(input) => (Form::ExportTransport, String::new(), input),
    };
    print_call(&host, input.setup, (form, &name), HttpRequest::default(), read_payload(&input.file)?, false).await
}

fn read_body(file: &Path) -> Result<Vec<u8>> {
    let (most, mut bytes) = (MAX_BODY_MIB << 20, Vec::new());
    let source: Box<dyn Read> =
        if file == "-" { Box::new(std::io::stdin()) } else { Box::new(crate::base::text::open_regular(file)?) };
    match source.take(most + 1).read_to_end(&mut bytes).cannot("read", file)? as u64 > most {
        true => Err(Error::malformed(file, None, format!("larger than {MAX_BODY_MIB} MiB; is this the right file?"))),
        false => Ok(bytes),
    }
}

fn read_payload(file: &Path) -> Result<Payload> {
    let value = match file == "-" {
        true => serde_json::from_str(&crate::base::text::decode(&read_body(file)?))
            .map_err(|error| Error::Invalid(format!("stdin is not JSON: {error}")))?,
        false => fylr::read_data(file)?,
    };
    Payload::parse(value).map_err(|problem| Error::malformed(file, None, problem))
}

fn list(plugins: &Plugins, output: Json) -> ExitCode {
    if output.json {
        render::json(&plugins.describe());
        return ExitCode::SUCCESS;
    }
    for plugin in plugins.list() {
        say!("{BOLD}{}{BOLD:#}  {DIM}{}{DIM:#}", plugin.name(), crate::base::text::shown(plugin.path()));
        for (section, names) in plugin.describe().as_object().into_iter().flatten() {
            let names: Vec<_> = names.as_array().into_iter().flatten().filter_map(Value::as_str).collect();
            if !names.is_empty() {
                say!("  {DIM}{section}:{DIM:#} {}", printable(&names.join(", ")));
            }
        }
        for gap in plugins.will_not_run(plugin) {
            say!("  {ODD}Will not run:{ODD:#} {}: {}", gap.entry, gap.reason);
        }
    }
    plugins.warnings().iter().for_each(|warning| render::warn(warning));
    ExitCode::SUCCESS
}

async fn print_call(
    host: &Host,
    setup: Setup,
    (form, name): (Form, &str),
    request: HttpRequest,
    payload: Payload,
    include: bool,
) -> Result<ExitCode> {
    let builder = setup.sources.or_here().builder(host)?.grants(&setup.grants.to_grants()?);
    let interrupted = interrupted();
    let plugins =
        builder.on_log(|plugin, entry| render::complain(&format!("{DIM}{plugin}:{DIM:#} {}", entry.text))).build()?;
    plugins.warnings().iter().for_each(|warning| render::warn(warning));
    let work = async {
        match call::perform(&plugins, form, name, request, payload).await? {
            Outcome::Http(response) => print_response(response, include).await,
            Outcome::Json(result) => {
                render::json(&result);
                Ok(result["state"] != "failed")
            }
        }
    };
    let result = tokio::select! {
        result = work => result,
        () = interrupted => Err(fylr::Error::Failed("cancelled".into())),
    };
    plugins.shutdown().await;
    match result {
        Ok(has_worked) => Ok(status(has_worked)),
        Err(fylr::Error::NotFound(message)) => Err(Error::NotFound(message)),
        Err(fylr::Error::Invalid(message)) => Err(Error::Invalid(message)),
        Err(error) => {
            if !matches!(form, Form::Extension | Form::ExportFile) {
                render::json(&json!({"error": error.to_json()}));
            }
            render::complain(&format!("nzbox: {error}"));
            Ok(status(false))
        }
    }
}

/// Says whether the plugin has succeeded.
async fn print_response(response: Response<Body>, include: bool) -> Result<bool, fylr::Error> {
    let (head, mut body) = response.into_parts();
    let text = |bytes| printable(&String::from_utf8_lossy(bytes)).into_owned();
    if include {
        say!("{}", head.status);
        head.headers.iter().for_each(|(name, value)| say!("{name}: {}", text(value.as_bytes())));
        say!();
    }
    while let Some(frame) = body.frame().await {
        let data = frame?.into_data().unwrap_or_default();
        // A full pipe must not hold up the thread that keeps the plugin's time.
        if blocking(move || print_bytes(&data)).await.is_err() {
            break;
        }
    }
    match head.headers.get("x-execserver-error") {
        Some(failure) => Err(fylr::Error::Failed(text(failure.as_bytes()))),
        None => Ok(head.status.as_u16() < 400),
    }
}

/// A plugin must not steer a terminal.
fn print_bytes(bytes: &[u8]) -> std::io::Result<()> {
    let mut out = std::io::stdout().lock();
    if out.is_terminal() {
        let text = String::from_utf8_lossy(bytes);
        out.write_all(text.split('\n').map(printable).collect::<Vec<_>>().join("\n").as_bytes())?;
    } else {
        out.write_all(bytes)?;
    }
    out.flush()
}
