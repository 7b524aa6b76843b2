//! The flags that several commands share, and the host that they stand for.

use std::path::{Path, PathBuf};

use clap::Args;

use crate::base::error::IoContext;
use crate::base::os_text;
use crate::base::text::quoted;
use crate::{Config, Dialect, Error, Extension, Host, HostBuilder, Result, authoring};

pub(super) const UNKNOWN_PROGRAM: &str = "the config depends on where NZBGet's program is, which nzbox cannot find";

#[derive(Args, Clone, Default)]
#[command(next_help_heading = "Everywhere")]
pub(super) struct Common {
    /// The daemon's nzbget.conf
    #[arg(long, global = true, value_name = "NZBGET_CONF", env = "NZBOX_CONFIG")]
    pub(super) config: Option<PathBuf>,
    /// Whose reading of the contract applies: nzbget or bergamot
    #[arg(long, global = true, default_value_t)]
    pub(super) dialect: Dialect,
    /// Where grants, history and undo data are kept [default: NZBOX_HOME, else a folder nzbox beside the config, else MainDir/nzbox, else the user's data folder]
    #[arg(long, global = true, value_name = "DIR")]
    pub(super) home: Option<PathBuf>,
    /// A folder with extensions, beside the config's ScriptDir
    #[arg(long = "script-dir", global = true, value_name = "DIR")]
    pub(super) script_dirs: Vec<PathBuf>,
}

#[derive(Args, Clone, Copy)]
pub(super) struct Json {
    /// Print JSON
    #[arg(long)]
    pub(super) json: bool,
}

impl Common {
    pub(super) fn builder(&self, config: Config) -> Result<HostBuilder> {
        let builder = Host::builder().config(config).dialect(self.dialect).compile_with(this_program()?);
        let builder = self.script_dirs.iter().fold(builder, HostBuilder::script_dir);
        Ok(self.home.iter().fold(builder, HostBuilder::home))
    }

    pub(super) fn load_config(&self) -> Result<Config> {
        Ok(self.config.as_ref().map(Config::load).transpose()?.unwrap_or_default())
    }

    pub(super) fn host(&self) -> Result<Host> {
        self.builder(self.load_config()?)?.build_without_discovery()
    }
}

pub(super) fn this_program() -> Result<PathBuf> {
    crate::base::paths::this_program().cannot("find", Path::new("the nzbox program"))
}

/// An `EXT` argument: a path, or else an installed name.
pub(super) fn find_extension(host: &Host, spelled: &Path) -> Result<Extension> {
    let name = os_text::encode(spelled);
    // A folder that merely has an extension's name, such as a download, does not hide it.
    let loaded = spelled.symlink_metadata().is_ok().then(|| authoring::load(spelled));
    match (loaded, host.script_dirs().is_empty()) {
        (Some(Ok(extension)), _) => Ok(extension),
        (Some(Err(error)), _) => host.catalog().get(&name).cloned().ok_or(error),
        (None, true) => {
            Err(Error::NotFound(format!("there is no file {}. For an installed name, give --config", quoted(&name))))
        }
        (None, false) => host.extension(&name).map_err(|error| {
            let catalog = host.catalog();
            let skipped = catalog
                .skipped()
                .iter()
                .find(|it| it.path.file_stem().is_some_and(|stem| stem.eq_ignore_ascii_case(&*name)));
            skipped.map_or(error, |skipped| Error::malformed(&skipped.path, None, &skipped.reason))
        }),
    }
}
