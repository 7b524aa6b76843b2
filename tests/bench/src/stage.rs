//! The files and programs that are measured, and each way of running a job.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nzbox::{Config, Download, Event, Extension, Grants, Host, Outcome};

use crate::bare::Bare;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Way {
    /// The SDK extension, through the library.
    Warm,
    Launcher,
    /// The same source as a child process, started with no host at all.
    Native,
    Python,
    Bare,
    /// The Python script, in the sandbox.
    PythonWarm,
    PythonLauncher,
    Cp,
}

pub(crate) struct Stage {
    pub(crate) root: tempfile::TempDir,
    pub(crate) download: PathBuf,
    pub(crate) host: Host,
    pub(crate) tokio: tokio::runtime::Runtime,
    pub(crate) nzbox: PathBuf,
    guests: PathBuf,
    pub(crate) python: PathBuf,
    /// The SDK extension and the Python script.
    extensions: [Extension; 2],
    bare: Bare,
    /// All that a daemon would pass.
    variables: Vec<(String, String)>,
}

impl Stage {
    /// `target` is cargo's folder, with the guests built.
    pub(crate) fn new(target: &Path, archive: &Path) -> Self {
        let root = tempfile::tempdir().unwrap();
        let (guests, download, scripts) =
            (target.join("guests"), root.path().join("dst/Film"), root.path().join("scripts"));
        for folder in [&download, &scripts, &root.path().join("nzbox")] {
            fs::create_dir_all(folder).unwrap();
        }
        let install = "tar -xzf \"$0\" && nzbox-*/bin/nzbox setup app app >/dev/null && cp app/lib/nzbox/*/*.wasm .";
        let mut shell = Command::new("sh");
        assert!(
            shell
                .args(["-c", install])
                .arg(archive.canonicalize().unwrap())
                .current_dir(&root)
                .status()
                .unwrap()
                .success()
        );
        fs::create_dir(root.path().join("warm")).unwrap();
        fs::rename(root.path().join("nzbox-python.wasm"), root.path().join("warm/nzbox-python.wasm")).unwrap();
        fs::copy(guests.join("work.wasm"), scripts.join("work.wasm")).unwrap();
        // A file that a linker has just written lies in the page cache in many small pieces.
        fs::copy(guests.join("work"), root.path().join("app/bin/work")).unwrap();
        fs::write(scripts.join("script.py"), include_str!("../work.py")).unwrap();

        let mut config = Config::default();
        config.set("MainDir", root.path().to_str().unwrap());
        // As in the config that NZBGet comes with.
        for (option, name) in
            [("Dest", "dst"), ("Nzb", "nzb"), ("Queue", "queue"), ("Temp", "tmp"), ("Script", "scripts")]
        {
            fs::create_dir_all(root.path().join(name)).unwrap();
            config.set(format!("{option}Dir"), root.path().join(name).to_str().unwrap());
        }
        let host = Host::builder().config(config).home(root.path().join("warm")).build().unwrap();
        let tokio = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        // The `python3` on PATH may be a wrapper, or load packages as it starts. That would flatter nzbox.
        let python = Some("/usr/bin/python3").filter(|system| Path::new(system).exists()).unwrap_or("python3");
        let python = Command::new(python).args(["-c", "import sys; print(sys.executable, end='')"]).output().unwrap();
        let mut stage = Self {
            extensions: ["work.wasm", "script.py"].map(|file| Extension::load(scripts.join(file)).unwrap()),
            bare: Bare::load(&guests.join("work.wasm")).unwrap(),
            python: String::from_utf8(python.stdout).unwrap().into(),
            nzbox: root.path().join("app/bin/nzbox"),
            variables: Vec::new(),
            root,
            download,
            host,
            tokio,
            guests,
        };
        stage.variables = stage.record_variables();
        stage
    }

    fn event(&self) -> Event {
        Event::Post(Download::new(1, "Film", &self.download))
    }

    fn record_variables(&self) -> Vec<(String, String)> {
        let (probe, file) = (Extension::load(self.guests.join("probe")).unwrap(), self.root.path().join("variables"));
        let call = self.host.run(&probe, self.event()).option("Steps", serde_json::json!([["dump", file]]).to_string());
        self.tokio.block_on(call.into_future()).unwrap();
        let all: std::collections::BTreeMap<String, String> = serde_json::from_slice(&fs::read(file).unwrap()).unwrap();
        all.into_iter().filter(|(name, _)| name.starts_with("NZB") && !name.starts_with("NZBPO_")).collect()
    }

    fn variables(&self, options: &[(&str, &str)]) -> Vec<(String, String)> {
        let options = options.iter().map(|(name, value)| (format!("NZBPO_{}", name.to_uppercase()), value.to_string()));
        self.variables.iter().cloned().chain(options).collect()
    }

    fn command(&self, way: Way, options: &[(&str, &str)]) -> Command {
        let (program, script) = match way {
            Way::Launcher => (self.nzbox.clone(), Some(0)),
            Way::PythonLauncher => (self.nzbox.clone(), Some(1)),
            Way::Python => (self.python.clone(), Some(1)),
            _ => (self.nzbox.with_file_name("work"), None),
        };
        let mut command = Command::new(program);
        command.args(script.map(|index| self.extensions[index].main())).env_clear().envs(self.variables(options));
        command
    }

    /// Runs a job to its end, and checks that it worked.
    pub(crate) fn run(&self, way: Way, options: &[(&str, &str)]) {
        match way {
            Way::Warm | Way::PythonWarm => {
                let call = self.host.run(&self.extensions[usize::from(way == Way::PythonWarm)], self.event());
                let call = options.iter().fold(call, |call, (name, value)| call.option(*name, *value));
                let report =
                    self.tokio.block_on(call.grants(Grants::default().set_sandbox(true)).into_future()).unwrap();
                assert!(report.outcome == Outcome::Success && report.directives.len() == 1, "{:?}", report.log);
            }
            Way::Bare => assert_eq!(self.bare.run(&self.variables(options), &self.download).unwrap(), 93),
            Way::Cp => assert!(
                Command::new("cp").args(["big", "copy"]).current_dir(&self.download).status().unwrap().success()
            ),
            _ => assert_eq!(self.command(way, options).output().unwrap().status.code(), Some(93)),
        }
    }

    /// The most memory that the launcher has had by the end of a job, in MB.
    pub(crate) fn launcher_peak(&self, options: &[(&str, &str)]) -> f64 {
        let mut launcher =
            self.command(Way::Launcher, options).env("NZBPO_LINGER", "yes").stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(launcher.stdout.take().unwrap()).lines().map(Result::unwrap);
        lines.find(|line| line.contains("Done with")).expect("the job to end");
        let peak = megabytes(&launcher.id().to_string(), "VmHWM:");
        Command::new("kill").arg(launcher.id().to_string()).status().unwrap();
        launcher.wait().unwrap();
        peak
    }

    /// Leaves the download with this many small files.
    pub(crate) fn fill(&self, files: usize) {
        fs::remove_dir_all(&self.download).and_then(|()| fs::create_dir(&self.download)).unwrap();
        (0..files).for_each(|number| fs::write(self.download.join(format!("file-{number}")), "x").unwrap());
    }

    pub(crate) fn add_gibibyte(&self) {
        let (mut file, block) = (fs::File::create(self.download.join("big")).unwrap(), vec![7; 1 << 20]);
        (0..1024).for_each(|_| file.write_all(&block).unwrap());
        file.sync_all().unwrap();
    }
}

/// A line of Linux's `/proc/PID/status`.
pub(crate) fn megabytes(process: &str, field: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).expect("memory is read from Linux's /proc");
    let kibibytes =
        status.lines().find_map(|line| line.strip_prefix(field)?.trim().strip_suffix(" kB")?.parse::<f64>().ok());
    kibibytes.unwrap() * 1024.0 / 1e6
}
