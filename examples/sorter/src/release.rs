//! What a release's name says.

/// Words that come after the title and the year.
const FORMAT_WORDS: [&str; 14] = [
    "480p", "576p", "720p", "1080p", "2160p", "bdrip", "bluray", "dvdrip", "h264", "h265", "hdtv", "webrip", "x264",
    "x265",
];

pub(crate) enum Release {
    Episode { show: String, season: u16, episodes: Vec<u16> },
    Film { title: String, year: u16, disc: Option<u16> },
}

impl Release {
    pub(crate) fn parse(name: &str) -> Option<Self> {
        // Splitting at dots and slashes also keeps a title from climbing out of the library.
        let separates = |c: char| c.is_control() || " ._()[]/\\:*?\"<>|".contains(c);
        let words: Vec<_> = name.split(separates).filter(|word| !word.is_empty() && *word != "-").collect();

        if let Some((index, (season, episodes))) =
            words.iter().enumerate().find_map(|(i, word)| Some((i, episode_numbers(word)?)))
        {
            return Some(Self::Episode { show: title(&words[..index])?, season, episodes });
        }
        // A season pack or a daily show may have a year, and is no film.
        if words.iter().any(|word| is_season(word)) || words.windows(3).any(is_date) {
            return None;
        }
        let end = words.iter().position(|word| FORMAT_WORDS.iter().any(|known| known.eq_ignore_ascii_case(word)));
        // The last year, because a title may hold one too.
        let (index, year) = words[..end.unwrap_or(words.len())]
            .iter()
            .enumerate()
            .rev()
            .find_map(|(i, word)| Some((i, year(word)?)))?;
        let mut after_year = words[index..].iter().flat_map(|word| word.split('-'));
        let disc = after_year.find_map(|word| number(word.to_lowercase().strip_prefix("cd")?, 1));
        Some(Self::Film { title: title(&words[..index])?, year, disc })
    }

    /// Relative to the library, and without an ending.
    pub(crate) fn library_path(&self) -> String {
        match self {
            Self::Episode { show, season, episodes } => {
                let episodes: Vec<_> = episodes.iter().map(|episode| format!("E{episode:02}")).collect();
                format!("{show}/Season {season:02}/{show} - S{season:02}{}", episodes.join("-"))
            }
            Self::Film { title, year, disc: None } => format!("{title} ({year})/{title} ({year})"),
            Self::Film { title, year, disc: Some(disc) } => format!("{title} ({year})/{title} ({year}) - cd{disc}"),
        }
    }
}

/// Reads `S01E02`, `S01E02E03`, `S01E02-E03`, `S01E02-GROUP` and `1x02`.
fn episode_numbers(word: &str) -> Option<(u16, Vec<u16>)> {
    let word = word.to_lowercase().replace("-e", "e");
    let word = word.split('-').next()?;
    if let Some((season, rest)) = word.strip_prefix('s').and_then(|word| word.split_once('e')) {
        let episodes: Vec<_> = rest.split('e').map_while(|episode| number(episode, 4)).collect();
        return Some((number(season, 4)?, episodes)).filter(|(_, episodes)| !episodes.is_empty());
    }
    let (season, episode) = word.split_once('x').filter(|(_, episode)| episode.len() == 2)?;
    Some((number(season, 2)?, vec![number(episode, 2)?]))
}

fn is_season(word: &str) -> bool {
    word.eq_ignore_ascii_case("season")
        || word.strip_prefix(['s', 'S']).is_some_and(|rest| rest.len() == 2 && number(rest, 2).is_some())
}

fn is_date(words: &[&str]) -> bool {
    year(words[0]).is_some() && words[1..].iter().all(|word| word.len() == 2 && number(word, 2).is_some())
}

fn year(word: &str) -> Option<u16> {
    number(word, 4).filter(|year| (1900..2100).contains(year))
}

fn number(text: &str, max_digits: usize) -> Option<u16> {
    text.parse().ok().filter(|_| text.len() <= max_digits)
}

/// Each word gets a capital, so that `the.show` and `The.Show` share a folder.
fn title(words: &[&str]) -> Option<String> {
    let capitalise =
        |word: &&str| word.chars().take(1).flat_map(char::to_uppercase).chain(word.chars().skip(1)).collect();
    (!words.is_empty()).then(|| words.iter().map(capitalise).collect::<Vec<String>>().join(" "))
}

#[cfg(test)]
mod tests {
    use super::Release;

    #[test]
    fn names_become_library_paths() {
        for (name, path) in [
            ("the.show.s01e02.720p-GRP", "The Show/Season 01/The Show - S01E02"),
            ("Show - 2x05 - Title", "Show/Season 02/Show - S02E05"),
            ("Show.2019.S03E01-E02-Edge", "Show 2019/Season 03/Show 2019 - S03E01-E02"),
            ("Runner.2049.2017.1920x1080.x264", "Runner 2049 (2017)/Runner 2049 (2017)"),
            ("1917 (2019) [1080p] 2020", "1917 (2019)/1917 (2019)"),
            ("été_1999_xvid-CD2", "Été (1999)/Été (1999) - cd2"),
            ("../../etc/x|y.2020", "Etc X Y (2020)/Etc X Y (2020)"),
        ] {
            assert_eq!(Release::parse(name).expect(name).library_path(), path);
        }
    }

    #[test]
    fn other_names_are_not_guessed_at() {
        for name in ["a8f3c2", "S01E02", "2012", "Show.2019.S01.1080p", "News.2024.03.15.720p", ""] {
            assert!(Release::parse(name).is_none(), "{name}");
        }
    }
}
