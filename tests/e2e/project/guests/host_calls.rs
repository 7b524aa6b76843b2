//! Uses each of the host's own interfaces through the SDK, and logs what it gets.

use std::hash::{BuildHasher, RandomState};
use std::io::{Read, Write};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nzbox_sdk::net::Connection;
use nzbox_sdk::{Command, Options, PostProcess, Queue, Result, Scheduler, accounts, files, info, time_zone};

#[derive(Options)]
struct Calls {
    port: u16,
    tls: bool,
}

#[nzbox_sdk::extension(queue_events(NzbAdded))]
impl Calls {
    fn files(&self, download: &PostProcess) -> Result {
        let [first, copy, moved] = ["first", "copy", "moved"].map(|name| download.directory.join(name));
        info!("copied {} bytes of mode {:o}", files::copy(&first, &copy)?, files::mode(&copy)?);
        files::set_mode(&copy, 0o600)?;
        let (user, group) = files::owner(&copy)?;
        files::set_owner(&copy, Some(user), Some(group))?;
        info!("{:?}", (accounts::user_id("root"), accounts::group_id("root"), accounts::user_id("no such user")));
        info!("{:?}", files::set_owner("/etc/passwd", Some(user), None).map_err(|error| error.kind()));
        files::move_path(&copy, &moved)?;
        info!("{:?}", files::move_path(&first, &moved).map_err(|error| error.kind()));
        info!("{:?}", files::mode(&copy).map_err(|error| error.kind()));
        info!("{:?}", files::set_mode(&first, 0o4755).map_err(|error| error.kind()));
        for entry in files::list(&download.directory)? {
            let is_dated = entry.modified == std::fs::metadata(&entry.path)?.modified()?;
            let size = (entry.kind == files::Kind::File).then_some(entry.size);
            info!("{:?}", (entry.path.strip_prefix(&download.directory)?, entry.kind, size, is_dated));
        }
        info!("{:?}", [&first, &copy, &"/etc".into()].map(|it| files::list(it).map_err(|error| error.kind())));
        Ok(())
    }

    fn clock(&self, _: &Scheduler) -> Result {
        std::thread::sleep(Duration::from_millis(20));
        let (now, offset) = (SystemTime::now(), time_zone::offset_at(SystemTime::now()));
        info!("{} ms, {offset:?}", now.duration_since(UNIX_EPOCH)?.as_millis());
        info!("random {}", RandomState::new().hash_one(0));
        Ok(())
    }

    fn crash(&self, download: &Queue) -> Result {
        std::fs::remove_file(download.directory.join("first"))?;
        download.mark_bad();
        panic!("on purpose");
    }

    fn echo(&self, _: &Command) -> Result {
        let mut connection = Connection::open("127.0.0.1", self.port, Duration::from_secs(60))?;
        if self.tls {
            connection = connection.start_tls()?;
        }
        connection.write_all(b"ping")?;
        let mut reply = [0; 4];
        connection.read_exact(&mut reply)?;
        connection.set_timeout(Duration::from_millis(20))?;
        let silence = connection.read(&mut [0]).map_err(|error| error.kind());
        info!("{}, then {silence:?}", reply.escape_ascii());
        Ok(())
    }
}
