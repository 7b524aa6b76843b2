//! `nzbox page`, and the flags that say where the page is served.

use std::net::{SocketAddr, ToSocketAddrs};
use std::process::ExitCode;

use clap::Args;

use super::process::{FAILED, fail};
use super::render::{self, say};
use crate::base::text::shown;
use crate::store::home::Home;
use crate::store::{pages, sign_in};
use crate::{Host, Result};

#[derive(Args, Clone)]
#[command(next_help_heading = "The page")]
pub(super) struct PageFlags {
    /// Where the page listens [default: 127.0.0.1:6792]. In a container: 0.0.0.0:6792, with that port published
    #[arg(long, value_name = "ADDR", value_parser = address)]
    pub(super) page_listen: Option<SocketAddr>,
    /// How your browser reaches the page, if not at that address
    #[arg(long, value_name = "URL", value_parser = url)]
    pub(super) page_url: Option<String>,
    /// Do without the page
    #[arg(long, conflicts_with_all = ["page_listen", "page_url"])]
    pub(super) no_page: bool,
}

fn url(text: &str) -> Result<String, &'static str> {
    let is_plain = !text.contains(['?', '#', '@', '$', ';']);
    let url = text
        .trim()
        .parse::<http::Uri>()
        .ok()
        .filter(|url| is_plain && matches!(url.scheme_str(), Some("http" | "https")));
    url.map(|url| url.to_string()).ok_or("write it as http://nas.local:6792 or https://example.org/nzbox")
}

/// A port alone means loopback.
pub(super) fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.trim_start_matches(':').parse::<u16>().ok();
    let on_loopback = port.map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
    on_loopback.or_else(|| text.to_socket_addrs().ok()?.next()).ok_or("write it as 127.0.0.1:6790, [::1]:6790 or 6790")
}

/// A new link, and what to know about it. `None` if no page is being served.
pub(super) fn new_link(home: &Home) -> Result<Option<(String, String)>> {
    let Some(page) = pages::served(home) else { return Ok(None) };
    let mut advice = format!("It works once, within {} minutes.", sign_in::LINK_LIFE.as_secs() / 60);
    if page.url.is_none() && page.address.ip().is_unspecified() {
        advice += " On another machine, put this one's name or address in place of localhost.";
    } else if page.url.is_none() && page.address.ip().is_loopback() {
        advice += " Only a browser on this machine can open it. For others, and in a container, see --page-listen.";
    }
    Ok(Some((page.base() + &sign_in::new_link(home)?, advice)))
}

pub(super) fn no_page(host: &Host) -> String {
    let flags = host.0.locating_flags();
    format!(
        "no page is being served from the home {}. To have NZBGet start it, run `nzbox setup nzbget{flags}` and reload \
         NZBGet. Or start it yourself: nzbox serve --page-only{flags}",
        shown(host.home())
    )
}

pub(super) fn page(host: &Host, signs_all_out: bool) -> Result<ExitCode> {
    if signs_all_out {
        sign_in::sign_all_out(&host.0.home)?;
        say!("Every browser is signed out.");
        return Ok(ExitCode::SUCCESS);
    }
    let Some((link, advice)) = new_link(&host.0.home)? else {
        return Ok(fail(&format!("nzbox: {}", no_page(host)), FAILED));
    };
    say!("{link}");
    render::complain(&advice);
    Ok(ExitCode::SUCCESS)
}
