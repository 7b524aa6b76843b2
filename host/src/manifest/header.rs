//! The comment header of a script: `### NZBGET POST-PROCESSING SCRIPT` and what follows.

use std::path::Path;

use super::{CommandSpec, Manifest, OptionSpec, OptionType, Section, is_key, queue_events, read_kinds};
use crate::base::error::{Error, Result};
use crate::base::text::strip_prefix_any_case;

/// Reads the header in a script's text. `None` means that nothing in it looks like one.
pub(crate) fn parse(text: &str, name: &str, path: &Path) -> Result<Option<Manifest>> {
    let lines: Vec<&str> = text.lines().map(str::trim).collect();
    let Some((start, declared)) = find_signature(&lines, name, path)? else { return Ok(None) };
    let body = &lines[start + 1..];
    // Without a closing signature, the header ends where the code starts.
    let end = body.iter().position(|line| signature(line).is_some());
    let end = end.or_else(|| body.iter().position(|line| !line.is_empty() && !line.starts_with('#')));

    let mut reader = Reader { manifest: declared, ..Reader::default() };
    body[..end.unwrap_or(body.len())].iter().for_each(|line| reader.read(line));
    reader.end_paragraph();

    let mut manifest = reader.finish();
    manifest.task_time = lines.iter().find_map(|line| labelled(line, "TASK TIME:")).unwrap_or_default().into();
    manifest.queue_events = queue_events(lines.iter().find_map(|line| labelled(line, "QUEUE EVENTS:")).unwrap_or(""));
    Ok(Some(manifest))
}

fn find_signature(lines: &[&str], name: &str, path: &Path) -> Result<Option<(usize, Manifest)>> {
    let is_python = path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("py"));
    let mut open_quotes = None;
    let mut near_miss = None;
    for (index, line) in lines.iter().enumerate() {
        if let Some(words) = signature(line) {
            let problem = match (read_kinds(&words), open_quotes) {
                (Ok((kinds, unknown_kinds)), None) => {
                    return Ok(Some((index, Manifest { kinds, unknown_kinds, ..Manifest::named(name) })));
                }
                (Ok(_), Some(_)) => "the NZBGET signature is inside a docstring; move it into comments".into(),
                (Err(problem), _) => problem,
            };
            near_miss.get_or_insert(Error::malformed(path, Some(index + 1), problem));
        } else if is_python && (open_quotes.is_some() || !line.starts_with('#')) {
            open_quotes = follow_quotes(line, open_quotes);
        }
    }
    near_miss.map_or(Ok(None), Err)
}

/// The triple quote that is still open after a line of Python.
fn follow_quotes(mut line: &str, mut open: Option<&'static str>) -> Option<&'static str> {
    loop {
        let candidates = ["\"\"\"", "'''"].into_iter().filter(|quotes| open.is_none_or(|open| open == *quotes));
        let Some((at, quotes)) = candidates.filter_map(|quotes| Some((line.find(quotes)?, quotes))).min() else {
            return open;
        };
        open = open.xor(Some(quotes));
        line = &line[at + 3..];
    }
}

/// The text of a `### HEADING ###` line.
fn heading(line: &str) -> Option<&str> {
    line.starts_with("###").then(|| line.trim_matches(|c: char| c == '#' || c.is_whitespace()))
}

/// The words between `NZBGET` and `SCRIPT`.
fn signature(line: &str) -> Option<String> {
    let words: Vec<_> = heading(line)?.split_whitespace().collect();
    match words.as_slice() {
        [first, kinds @ .., last] if first.eq_ignore_ascii_case("NZBGET") && last.eq_ignore_ascii_case("SCRIPT") => {
            (!kinds.is_empty()).then(|| kinds.join(" "))
        }
        _ => None,
    }
}

/// The value in `### TASK TIME: *:00 ###`, `# Task Time: *:00` or `# TaskTime: *:00`.
fn labelled<'a>(line: &'a str, label: &str) -> Option<&'a str> {
    let text = line.strip_prefix('#')?.trim_matches(|c: char| c == '#' || c.is_whitespace());
    strip_prefix_any_case(text, label).or_else(|| strip_prefix_any_case(text, &label.replace(' ', ""))).map(str::trim)
}

#[derive(Default)]
struct Reader {
    manifest: Manifest,
    /// The comment lines since the last blank line, option or heading.
    paragraph: Vec<String>,
    past_introduction: bool,
    section: Option<String>,
}

impl Reader {
    fn read(&mut self, line: &str) {
        if labelled(line, "TASK TIME:").or(labelled(line, "QUEUE EVENTS:")).is_some() {
            return;
        }
        match (heading(line), line.strip_prefix('#')) {
            (Some(""), _) | (_, None) => self.end_paragraph(),
            (Some(title), _) => {
                self.end_paragraph();
                self.past_introduction = true;
                self.section = (!title.eq_ignore_ascii_case("OPTIONS")).then(|| title.into());
            }
            (None, Some(comment)) => {
                if !self.read_declaration(comment) {
                    self.paragraph.push(comment.strip_prefix(' ').unwrap_or(comment).into());
                }
            }
        }
    }

    /// Takes `Name=value` or `Name@Label`. With a space after the `#`, the line is prose.
    fn read_declaration(&mut self, comment: &str) -> bool {
        let Some(at) = comment.find(['=', '@']) else { return false };
        let (name, value) = (comment[..at].trim_end(), comment[at + 1..].trim());
        if !is_key(name) || name.contains(char::is_whitespace) || name.starts_with('#') {
            return false;
        }
        self.past_introduction = true;
        let description = trim_blank_lines(std::mem::take(&mut self.paragraph));
        let section = self.section_for(name);
        if comment[at..].starts_with('@') {
            // `Name[Danger]` colours the button.
            let name = name.split_once('[').map_or(name, |(name, _)| name).to_owned();
            let (display_name, action) = (name.clone(), value.into());
            self.manifest.commands.push(CommandSpec { name, display_name, action, description, section });
        } else if !self.is_further_copy(name) {
            let value_type = value_type(name, description.first().map_or("", String::as_str));
            let (name, display_name, default) = (name.into(), name.into(), value.into());
            self.manifest.options.push(OptionSpec { name, display_name, default, description, value_type, section });
        }
        true
    }

    /// The section that a key is declared in. `Category1.Name` makes it a multi section.
    fn section_for(&mut self, key: &str) -> Option<String> {
        let prefix = split_copy(key).filter(|(_, number)| *number == 1).map(|(prefix, _)| prefix.to_owned());
        let name = self.section.clone().or_else(|| prefix.clone())?;
        let sections = &mut self.manifest.sections;
        match sections.iter_mut().find(|section| section.name == name) {
            Some(section) => section.multi_prefix = section.multi_prefix.take().or(prefix),
            None => sections.push(Section { name: name.clone(), multi_prefix: prefix }),
        }
        Some(name)
    }

    /// `Category2.Name` only shows a second copy of what `Category1.Name` declared.
    fn is_further_copy(&self, key: &str) -> bool {
        split_copy(key).is_some_and(|(prefix, number)| {
            number > 1 && self.manifest.sections.iter().any(|section| section.multi_prefix.as_deref() == Some(prefix))
        })
    }

    fn end_paragraph(&mut self) {
        let paragraph = std::mem::take(&mut self.paragraph);
        if !self.past_introduction && !paragraph.is_empty() {
            self.manifest.description.extend(paragraph.into_iter().chain([String::new()]));
        }
    }

    fn finish(self) -> Manifest {
        let mut manifest = self.manifest;
        let lines = trim_blank_lines(std::mem::take(&mut manifest.description));
        let (about, rest) = lines.split_at(lines.iter().position(String::is_empty).unwrap_or(lines.len()));
        manifest.about = about.join(" ");
        manifest.requirements = rest.iter().filter_map(|line| line.strip_prefix("NOTE: ")).map(String::from).collect();
        manifest.description = trim_blank_lines(rest.to_vec());
        manifest
    }
}

/// "Category" and 2 from `Category2.Name`.
fn split_copy(key: &str) -> Option<(&str, u32)> {
    let group = key.split_once('.')?.0;
    let prefix = group.trim_end_matches(|c: char| c.is_ascii_digit());
    Some((prefix, group[prefix.len()..].parse().ok()?)).filter(|_| !prefix.is_empty())
}

fn trim_blank_lines(mut lines: Vec<String>) -> Vec<String> {
    lines.truncate(lines.iter().rposition(|line| !line.is_empty()).map_or(0, |last| last + 1));
    lines.drain(..lines.iter().position(|line| !line.is_empty()).unwrap_or(0));
    lines
}

/// A first line that ends in `(a, b).` lists choices, and `(1-9).` a range. Other brackets are just words.
fn value_type(name: &str, first_line: &str) -> OptionType {
    let inside = first_line.strip_suffix(").").and_then(|line| line.rsplit_once('(')).map_or("", |(_, inside)| inside);
    let dash = inside.char_indices().skip(1).find(|(_, c)| *c == '-');
    let bound = |text: &str| text.trim().parse::<f64>().ok().filter(|number| number.is_finite());
    if let Some((min, max)) = dash.and_then(|(at, _)| bound(&inside[..at]).zip(bound(&inside[at + 1..]))) {
        return OptionType::Number { min: Some(min), max: Some(max) };
    }
    let words: Vec<String> = inside.split(',').map(|word| word.trim().into()).collect();
    let are_choices = words.iter().all(|word| !word.is_empty() && !word.contains(char::is_whitespace));
    OptionType::from_choices(name, if are_choices { words } else { Vec::new() })
}
