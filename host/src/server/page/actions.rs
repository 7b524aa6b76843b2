//! What the page's buttons do.

use axum::response::Response;
use http::StatusCode;
use tokio_util::sync::CancellationToken;

use super::{Fields, html, link, redirect, views};
use crate::base::text::{quoted, shown};
use crate::run::{self, history};
use crate::runtime::fs::journal::Direction;
use crate::{Capability, Download, Error, Event, Grants, Host, Result, policy};

/// The form's fields for some grants. [`grants_in`] reads them back.
pub(super) fn fields_for(grants: &Grants) -> Vec<(&'static str, String)> {
    let sandbox = grants.sandbox().map(|is_on| match is_on {
        true if grants.is_confined() => "confine",
        true => "sandbox",
        false => "native",
    });
    let allowed =
        grants.allowed().flat_map(|(capability, value)| [("allow", capability.to_string()), ("value", value.into())]);
    let limits =
        grants.limits().flat_map(|(limit, amount)| [("limit", limit.to_string()), ("amount", amount.to_string())]);
    allowed.chain(limits).chain(sandbox.map(|word| ("sandbox", word.into()))).collect()
}

pub(super) fn grants_in(fields: &Fields) -> Result<Grants> {
    let mut grants = Grants::default();
    for (capability, value) in fields.all("allow").zip(fields.all("value")) {
        let capability = capability.parse()?;
        // The server's working folder means nothing to whoever typed it.
        if matches!(capability, Capability::Read | Capability::Write) && !value.starts_with('/') {
            return Err(Error::Invalid(format!("{} is not a full path; start it with /", quoted(value))));
        }
        grants.allow(capability, value)?;
    }
    for (limit, amount) in fields.all("limit").zip(fields.all("amount")) {
        let invalid = |_| Error::Invalid(format!("{} is not a whole number", quoted(amount)));
        grants.set_limit(limit.parse()?, amount.trim().parse().map_err(invalid)?);
    }
    match fields.get("sandbox") {
        "" => &mut grants,
        "confine" => grants.set_confined(),
        "sandbox" => grants.set_sandbox(true),
        "native" => grants.set_sandbox(false),
        other => return Err(Error::Invalid(format!("{} is no kind of sandbox", quoted(other)))),
    };
    Ok(grants)
}

pub(super) fn direction(name: &str) -> Direction {
    if name == "undo" { Direction::Undo } else { Direction::Redo }
}

pub(super) fn carry_out(host: &Host, action: &str, fields: &Fields, stopping: &CancellationToken) -> Result<Response> {
    let name = fields.get("name");
    let back = |done| match fields.get("from") {
        "extension" => redirect(&link("extension", &[("name", name), ("done", done)])),
        "run" => redirect(&link("run", &[("id", fields.get("id")), ("done", done)])),
        _ => redirect(&link("", &[("done", done)])),
    };
    match action {
        "allow" => {
            let added = grants_in(fields)?;
            if fields.get("sure") != "yes" && !policy::cautions(&added, &host.0.setup().config).is_empty() {
                return Err(Error::Invalid("this grant comes with a warning; tick the box below that".into()));
            }
            host.edit_grants(name, |grants| _ = grants.add(&added)).map(|_| back("allowed"))
        }
        "revoke" => {
            let named = grants_in(fields)?;
            host.edit_grants(name, |grants| _ = grants.remove(named.clone().clear_sandbox())).map(|_| back("revoked"))
        }
        "dismiss" => run::dismiss(&host.0.home, fields.get("key")).map(|()| back("dismissed")),
        "undo" | "redo" => take_back(host, fields, direction(action)),
        "dry-run" => dry_run(host, fields, stopping),
        _ => Err(Error::NotFound("there is no such action".into())),
    }
}

fn take_back(host: &Host, fields: &Fields, direction: Direction) -> Result<Response> {
    let (home, id) = (&host.0.home, fields.get("id"));
    // A second click, or another tab, must not take back a part that was never shown.
    let _lock = home.lock("page-undo")?;
    if views::describe_steps(&run::foresee(home, id, direction)?) != fields.get("steps") {
        return Err(Error::Invalid("the run has changed since that page was shown; look at it again".into()));
    }
    let (report, is_finished) = run::take_back(home, Some(id), direction)?;
    Ok(match (is_finished && report.log.is_empty(), direction) {
        (true, Direction::Undo) => redirect(&link("run", &[("id", id), ("done", "undone")])),
        (true, Direction::Redo) => redirect(&link("run", &[("id", id), ("done", "redone")])),
        (false, _) => html(StatusCode::OK, views::taken_back(&report, is_finished)),
    })
}

fn dry_run(host: &Host, fields: &Fields, stopping: &CancellationToken) -> Result<Response> {
    let (extension, past) = (host.extension(fields.get("name"))?, history::find(&host.0.home, fields.get("id"))?);
    let gone = || Error::NotFound("that download is no longer in the history".into());
    let (name, place) = past.and_then(|run| Some((run.subject, run.download?))).ok_or_else(gone)?;
    if !place.directory.is_dir() {
        return Err(Error::NotFound(format!("the download's folder {} is gone", shown(&place.directory))));
    }
    let download =
        Download { category: place.category, status: place.status, ..Download::new(1, name, place.directory) };
    let call = host.run(&extension, Event::Post(download)).dry_run(true).cancel_on(stopping.clone().cancelled_owned());
    let report = tokio::runtime::Handle::current().block_on(call.into_future())?;
    Ok(redirect(&link("run", &[("id", &report.id)])))
}
