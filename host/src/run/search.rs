//! Looks through the whole history quickly. A line is parsed only if its bytes show that it may be wanted.

use std::collections::HashMap;
use std::ops::ControlFlow;

use memchr::memmem::{self, Finder};
use serde::de::DeserializeOwned;

use super::{Report, Shared, history};
use crate::base::error::Result;
use crate::base::os_text;
use crate::policy::{Denial, GrantStore, Grants};
use crate::store::home::{self, Home};

const DISMISSED_FILE: &str = "page/dismissed.json";
/// A hostile extension can bring about any number of different ones.
const MAX_KINDS_FOR_ONE: usize = 100;
const IN_ONE_TURN: usize = 3;

/// The latest runs that have all of `words` in their names, log, denials or paths. With `before`, those older than that run.
pub(crate) fn search(home: &Home, words: &str, before: Option<&str>, limit: usize) -> Result<Vec<Report>> {
    let words: Vec<_> = words.split_whitespace().map(str::to_lowercase).collect();
    let is_spelled_alike =
        |word: &&String| word.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte));
    let finders: Vec<_> = words.iter().filter(is_spelled_alike).map(Finder::new).collect();
    let mut waiting_for = before;
    let may_match = |line: &[u8]| {
        if waiting_for.is_some() {
            waiting_for.take_if(|id| history::id_in(line) == Some(id));
            return false;
        }
        let line = line.to_ascii_lowercase();
        finders.iter().all(|finder| finder.find(&line).is_some())
    };
    let matches = |run: &Report| {
        let paths = run.changes.iter().flat_map(|change| [&change.path, &change.from]).map(os_text::encode);
        let named = [&run.id, &run.extension, &run.subject].into_iter().chain(run.log.iter().map(|entry| &entry.text));
        let texts =
            named.chain(run.denied.iter().map(|denial| &denial.what)).map(|text| text.as_str().into()).chain(paths);
        let texts: Vec<_> = texts.chain([run.outcome.as_str().into()]).map(|text| text.to_lowercase()).collect();
        words.iter().all(|word| texts.iter().any(|text| text.contains(word)))
    };
    history::read_some(home, limit, may_match, |run| words.is_empty() || matches(run))
}

/// A denial that no grant has lifted, and that the operator has not dismissed.
pub(crate) struct Outstanding {
    pub(crate) extension: String,
    /// The latest of its kind, and that one's run and subject.
    pub(crate) denial: Denial,
    pub(crate) run: String,
    pub(crate) subject: String,
    pub(crate) times: usize,
    /// The same for all of its kind.
    pub(crate) key: String,
}

#[derive(Default, serde::Serialize, serde::Deserialize)]
struct Dismissed {
    keys: std::collections::BTreeSet<String>,
}

/// The value after the first `key`. No string can hold a key, since the quotes in it would be escaped.
fn value_after<T: DeserializeOwned>(line: &[u8], key: &str) -> Option<T> {
    let start = memmem::find(line, key.as_bytes())? + key.len();
    serde_json::Deserializer::from_slice(&line[start..]).into_iter().next()?.ok()
}

/// Newest first, but no extension crowds the others out.
pub(crate) fn outstanding(shared: &Shared) -> Result<Vec<Outstanding>> {
    const KEY: &str = r#","denied":"#;
    let (home, setup) = (&shared.home, shared.setup());
    let (store, dismissed) = (GrantStore::load(home)?, home.load::<Dismissed>(DISMISSED_FILE)?);
    let grants_of =
        |name: &str| setup.catalog().get(name).map_or_else(|| store.by_name(name), |it| store.for_extension(it).0);
    let (finder, mut found) = (Finder::new(KEY), Vec::<Outstanding>::new());
    // For each extension: its grants, how many kinds it has in `found`, and where each is.
    let mut known = HashMap::<String, (Grants, usize, HashMap<String, Option<usize>>)>::new();
    history::for_each_line(home, |_, line| {
        let rest = finder.find(line).map(|at| &line[at..]).filter(|rest| !rest[KEY.len()..].starts_with(b"[]"));
        let both = rest
            .and_then(|rest| value_after::<Vec<Denial>>(rest, KEY).zip(value_after::<String>(line, r#""extension":"#)));
        let Some((denials, extension)) = both else { return Ok(ControlFlow::Continue(())) };
        let (grants, listed, kinds) =
            known.entry(extension.clone()).or_insert_with(|| (grants_of(&extension), 0, HashMap::new()));
        for denial in denials {
            if let Some(place) = kinds.get(denial.kind()) {
                place.iter().for_each(|at| found[*at].times += 1);
            } else if *listed < MAX_KINDS_FOR_ONE {
                let key = blake3::hash(format!("{extension}\n{}", denial.kind()).as_bytes()).to_hex()[..16].to_owned();
                let is_settled = dismissed.keys.contains(&key) || denial.is_lifted_by(grants);
                kinds.insert(denial.kind().into(), (!is_settled).then_some(found.len()));
                if !is_settled {
                    let [run, subject] =
                        [r#""id":"#, r#""subject":"#].map(|key| value_after(line, key).unwrap_or_default());
                    found.push(Outstanding { extension: extension.clone(), denial, run, subject, times: 1, key });
                    *listed += 1;
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    })?;
    let mut seen = HashMap::new();
    let turn = |it: Outstanding| {
        (*seen.entry(it.extension.clone()).and_modify(|count| *count += 1).or_insert(0) / IN_ONE_TURN, it)
    };
    let mut in_turns: Vec<_> = found.into_iter().map(turn).collect();
    in_turns.sort_by_key(|(turn, _)| *turn);
    Ok(in_turns.into_iter().map(|(_, denial)| denial).collect())
}

pub(crate) fn dismiss(home: &Home, key: &str) -> Result<()> {
    let _lock = home.lock("page")?;
    let mut dismissed: Dismissed = home.load(DISMISSED_FILE)?;
    dismissed.keys.insert(key.into());
    home.folder("page").and_then(|_| home::store(&home.join(DISMISSED_FILE), &dismissed))
}
