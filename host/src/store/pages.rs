//! The pages that are being served from a home. Each has a file there, which it keeps locked.

use std::fs::File;
use std::path::{Path, PathBuf};

use super::home::Home;

const SERVED: &str = "page/served";
/// While this folder exists, runs keep their log there as it grows.
pub(crate) const LIVE: &str = "page/live";

/// Whether the process that has made a file is still there.
pub(crate) fn is_held(file: &Path) -> bool {
    File::open(file).is_ok_and(|file| file.try_lock_shared().is_err())
}

fn files(home: &Home) -> impl Iterator<Item = PathBuf> + use<> {
    home.join(SERVED).read_dir().into_iter().flatten().flatten().map(|entry| entry.path())
}

pub(crate) fn is_served_on(home: &Home, port: u16) -> bool {
    files(home).any(|file| file.extension().is_some_and(|it| *it == *port.to_string()) && is_held(&file))
}

#[cfg(feature = "cli")]
pub(crate) use serving::{Presence, Served, served};

#[cfg(feature = "cli")]
mod serving {
    use std::fs::{self, File};
    use std::net::SocketAddr;
    use std::path::PathBuf;

    use serde::{Deserialize, Serialize};

    use super::{LIVE, SERVED, files, is_held};
    use crate::base::error::{IoContext, Result};
    use crate::store::home::{self, Home};

    #[derive(Clone, Serialize, Deserialize)]
    pub(crate) struct Served {
        pub(crate) address: SocketAddr,
        /// How browsers reach it, if not at its address.
        pub(crate) url: Option<String>,
        pub(crate) config: Option<String>,
    }

    impl Served {
        /// With no slash at its end.
        pub(crate) fn base(&self) -> String {
            match &self.url {
                Some(url) => url.trim_end_matches('/').into(),
                None if self.address.ip().is_unspecified() => format!("http://localhost:{}", self.address.port()),
                None => format!("http://{}", self.address),
            }
        }
    }

    /// The one that was started last.
    pub(crate) fn served(home: &Home) -> Option<Served> {
        let text = fs::read(files(home).filter(|file| is_held(file)).max()?).ok()?;
        serde_json::from_slice(&text).ok()
    }

    /// Tells other processes of a page, until it is dropped.
    pub(crate) struct Presence {
        home: Home,
        path: PathBuf,
        _file: File,
    }

    impl Presence {
        pub(crate) fn announce(home: &Home, served: &Served) -> Result<Self> {
            let _lock = home.lock("page")?;
            files(home).filter(|file| !is_held(file)).for_each(|stale| drop(fs::remove_file(stale)));
            home.folder(LIVE)?;
            let name = format!("{}.{}", jiff::Timestamp::now().as_microsecond(), served.address.port());
            let path = home.folder(SERVED)?.join(name);
            let file = File::create_new(&path).cannot("create", &path)?;
            serde_json::to_writer(&file, served)
                .map_err(Into::into)
                .and_then(|()| home::lock(&file))
                .cannot("write", &path)?;
            Ok(Self { home: home.clone(), path, _file: file })
        }
    }

    impl Drop for Presence {
        fn drop(&mut self) {
            let _lock = self.home.lock("page");
            let _ = fs::remove_file(&self.path);
            if served(&self.home).is_none() {
                // This fails while a run is under way, whose log the next page will want.
                let _ = fs::remove_dir(self.home.join(LIVE));
            }
        }
    }
}
