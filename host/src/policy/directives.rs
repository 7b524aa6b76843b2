//! Vets what a sandboxed extension says, because the daemon acts on it with its full rights.

use std::path::Path;

use crate::base::{os_text, text};
use crate::catalog::Extension;
use crate::protocol::{Capability, Directive, deputy};
use crate::runtime::Refusal;

/// `may_hand_over` says whether the run could write a folder and everything in it.
/// `max_length` is the longest directive that the daemon reads whole.
pub(crate) fn vet(
    directive: &Directive,
    extension: &Extension,
    max_length: usize,
    mut may_hand_over: impl FnMut(&Path) -> bool,
) -> Result<(), Refusal> {
    let line = directive.to_string();
    let refuse = |why: &str| Err(Refusal::outright(format!("the directive {}", text::quoted(&line)), why));
    if line.contains(text::is_control) {
        return refuse("it holds a control character");
    }
    if os_text::to_bytes(&line).len() > max_length {
        return refuse(&format!("the daemon would cut it short at {max_length} bytes"));
    }
    let folders = match directive {
        Directive::Directory(folder) => std::slice::from_ref(folder),
        Directive::FinalDirs(folders) => folders,
        Directive::Parameter { name, value } if !is_own_parameter(name, value, extension) => {
            return refuse("it would turn on another extension or feed it input");
        }
        Directive::Parameter { name, value } => return deputy::check_parameter(name, value).or_else(refuse),
        Directive::Name(name) if !name.is_empty() => return deputy::check_name(name).or_else(refuse),
        Directive::Category(category) => return deputy::check_category(category).or_else(refuse),
        Directive::DupeKey(key) => return deputy::check_label(key).or_else(refuse),
        Directive::Name(_)
        | Directive::Mark(_)
        | Directive::Priority(_)
        | Directive::Top(_)
        | Directive::Paused(_)
        | Directive::DupeScore(_)
        | Directive::DupeMode(_) => &[],
    };
    for folder in folders {
        // The daemon drops white space at the end of a line, and reads `\` as `/` in places.
        let spelled = os_text::encode(folder);
        if !folder.is_absolute() || spelled.ends_with(' ') || parts(&spelled).any(|part| part == "..") {
            return refuse("a folder must be given by its full path, without ..");
        }
        if !may_hand_over(folder) {
            let what =
                format!("the directive {}, which names a folder that the run could not write", text::quoted(&line));
            return Err(Refusal::ungranted(what, Capability::Write, &spelled));
        }
    }
    Ok(())
}

fn parts(path: &str) -> impl Iterator<Item = &str> {
    path.split(['/', '\\']).map(str::trim)
}

fn is_own_parameter(name: &str, value: &str, extension: &Extension) -> bool {
    match name.split_once(':') {
        None => true,
        Some((owner, _)) if owner.starts_with('*') && !owner.contains([',', ';']) => true,
        // The daemon reads `A,B:` as a list.
        Some((owner, _)) if owner.contains([',', ';']) => false,
        // A manifest can claim any name, and `Other.py` is how older daemons know another script.
        Some((owner, _)) if owner.contains('.') && extension.names().nth(1) != Some(owner) => false,
        Some((owner, key)) => {
            extension.answers_to(owner) && !key.ends_with(':') && !(key.is_empty() && text::is_yes(value))
        }
    }
}
