//! A download's status and its details say the same thing twice. Scripts read either, so they must agree.

use super::{DeleteStatus, Download, Mark, ParStatus, UnpackStatus};

/// Sets the details that go with a status.
type Details = fn(&mut Download);
/// Whether the details lead to a status.
type Sign = fn(&Download) -> bool;

/// In the order in which NZBGet decides.
#[rustfmt::skip]
const STATUSES: &[(&str, Sign, Details)] = &[
    ("FAILURE/BAD", |it| it.mark == Mark::Bad || it.delete_status == DeleteStatus::Bad, |it| it.mark = Mark::Bad),
    ("SUCCESS/GOOD", |it| it.mark == Mark::Good, |it| it.mark = Mark::Good),
    ("SUCCESS/MARK", |it| it.mark == Mark::Success, |it| it.mark = Mark::Success),
    ("FAILURE/HEALTH", |it| it.delete_status == DeleteStatus::Health, |it| it.delete_status = DeleteStatus::Health),
    ("DELETED/MANUAL", |it| it.delete_status == DeleteStatus::Manual, |it| it.delete_status = DeleteStatus::Manual),
    ("DELETED/DUPE", |it| it.delete_status == DeleteStatus::Dupe, |it| it.delete_status = DeleteStatus::Dupe),
    ("DELETED/GOOD", |it| it.delete_status == DeleteStatus::Good, |it| it.delete_status = DeleteStatus::Good),
    ("DELETED/COPY", |it| it.delete_status == DeleteStatus::Copy, |it| it.delete_status = DeleteStatus::Copy),
    ("FAILURE/SCAN", |it| it.delete_status == DeleteStatus::Scan, |it| it.delete_status = DeleteStatus::Scan),
    ("FAILURE/PAR", |it| it.par_status == ParStatus::Failure, |it| it.par_status = ParStatus::Failure),
    ("FAILURE/UNPACK", |it| it.unpack_status == UnpackStatus::Failure, |it| it.unpack_status = UnpackStatus::Failure),
    ("WARNING/DAMAGED", |it| it.par_status == ParStatus::Manual, |it| it.par_status = ParStatus::Manual),
    ("WARNING/REPAIRABLE", |it| it.par_status == ParStatus::RepairPossible, |it| it.par_status = ParStatus::RepairPossible),
    ("WARNING/HEALTH", |_| false, |it| (it.health, it.critical_health) = (990, 900)),
    ("WARNING/SPACE", |it| it.unpack_status == UnpackStatus::Space, |it| it.unpack_status = UnpackStatus::Space),
    ("WARNING/PASSWORD", |it| it.unpack_status == UnpackStatus::Password, |it| it.unpack_status = UnpackStatus::Password),
    ("SUCCESS/UNPACK", |_| false, |it| it.unpack_status = UnpackStatus::Success),
    ("SUCCESS/PAR", |_| false, |it| it.par_status = ParStatus::Success),
];

fn is_unchecked(download: &Download) -> bool {
    download.par_status == ParStatus::None && download.unpack_status == UnpackStatus::None
}

impl Download {
    /// Where only the status or only the details differ from a plain success, the other follows. Health is no such
    /// detail: a download that has been repaired is a success, and scripts delete one that has failed.
    pub(super) fn reconciled(&self) -> Self {
        let mut download = self.clone();
        match STATUSES.iter().find(|(_, sign, _)| sign(self)) {
            Some((status, ..)) if self.status == Self::default().status => download.status = (*status).into(),
            None if self.health < 1000 && self.status.to_ascii_uppercase().ends_with("/HEALTH") => {}
            None if is_unchecked(self) => {
                let named = STATUSES.iter().find(|(status, ..)| status.eq_ignore_ascii_case(&self.status));
                if let Some((.., details)) = named {
                    details(&mut download);
                }
                if download.delete_status == DeleteStatus::Health {
                    download.health = 0;
                }
            }
            _ => {}
        }
        download
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_status_comes_back_from_its_own_details() {
        let one_way = ["SUCCESS/UNPACK", "SUCCESS/PAR", "WARNING/HEALTH"];
        for (status, ..) in STATUSES.iter().filter(|(status, ..)| !one_way.contains(status)) {
            let detailed = Download { status: (*status).into(), ..Download::default() }.reconciled();
            assert_eq!(Download { status: Download::default().status, ..detailed }.reconciled().status, *status);
        }
        assert_eq!(Download::default().reconciled(), Download::default());
    }

    #[test]
    fn a_given_health_changes_nothing_and_stays() {
        for status in ["SUCCESS/ALL", "WARNING/HEALTH", "FAILURE/HEALTH"] {
            for (health, critical_health) in [(999, 1000), (950, 900), (500, 900)] {
                let download = Download { status: status.into(), health, critical_health, ..Download::default() };
                assert_eq!(download.reconciled(), download);
            }
        }
    }
}
