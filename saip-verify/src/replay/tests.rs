use std::path::Path;
use std::sync::Arc;
use std::{fs, io};

use saip_proto::AgentId;

use super::*;
use crate::batch::Signed;
use crate::proof::Signer;

const NOW: u64 = 1_744_200_000;
const ID: &str = "acme.example.crawler.x";

fn open(folder: &Path, capacity: usize, window: u64, now: u64) -> NonceRecorder {
    NonceRecorder::new(Arc::new(Nonces::in_memory(capacity, window).with_journal(folder, 1, now).unwrap()), 0)
}

async fn use_up(recorder: &NonceRecorder, nonce: &str, ts: u64, now: u64) -> Result<(), ReplayError> {
    let subject = AgentId::parse(ID).unwrap().subject();
    recorder.record(subject, &Signer::plain(Signed::assumed()), Stamp { id: ID, nonce, ts }, now).await
}

fn journal_files(folder: &Path) -> usize {
    fs::read_dir(folder).unwrap().count() - 1
}

#[tokio::test]
async fn a_restart_with_less_memory_still_refuses_every_replay() {
    let folder = tempfile::tempdir().unwrap();
    let before = open(folder.path(), 100_000, 300, NOW);
    let ts = |number: u64| NOW - 200 + number / 25;
    for number in 0..5000 {
        assert_eq!(use_up(&before, &number.to_string(), ts(number), NOW).await, Ok(()));
    }
    let after = open(folder.path(), 1000, 300, NOW);
    for number in 0..5000 {
        assert!(use_up(&after, &number.to_string(), ts(number), NOW).await.is_err(), "{number}");
    }
    assert_eq!(use_up(&after, "new", NOW, NOW).await, Ok(()));
}

#[tokio::test]
async fn expired_files_are_deleted_and_a_wider_window_revives_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let before = open(folder.path(), 1000, 10, NOW);
    use_up(&before, "first", NOW, NOW).await.unwrap();
    before.nonces.sweep(0, NOW + 10).unwrap();
    assert_eq!(journal_files(folder.path()), 1);
    before.nonces.sweep(0, NOW + 11).unwrap();
    assert_eq!((journal_files(folder.path()), before.nonces.usage()), (0, (0, 0)));

    let after = open(folder.path(), 1000, 300, NOW + 20);
    assert_eq!(use_up(&after, "first", NOW, NOW + 20).await, Err(ReplayError::Forgotten(NOW)));
}

#[tokio::test]
async fn a_journal_of_version_1_opens_with_a_torn_last_record() {
    let folder = tempfile::tempdir().unwrap();
    let head =
        r#"{"version":1,"secret":[0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15],"forgotten_up_to":0,"open_in_boot":null}"#;
    fs::write(folder.path().join("journal.json"), head).unwrap();
    let record = [&0x5234_99d9_8b1c_578a_u64.to_le_bytes()[..], &(NOW as u32).to_le_bytes(), &[1; 4], b"torn"].concat();
    fs::write(folder.path().join("7.nonces"), record).unwrap();
    let recorder = open(folder.path(), 1000, 300, NOW);
    assert_eq!(use_up(&recorder, "f3k9p2m1", NOW, NOW).await, Err(ReplayError::Reused));
    assert_eq!(use_up(&recorder, "f3k9p2m2", NOW, NOW).await, Ok(()));

    fs::write(folder.path().join("journal.json"), head.replace(":1,", ":2,")).unwrap();
    assert!(
        Nonces::in_memory(1000, 300)
            .with_journal(folder.path(), 1, NOW)
            .err()
            .unwrap()
            .to_string()
            .contains("format version 2")
    );
}

#[tokio::test]
async fn after_a_crash_of_the_machine_earlier_signatures_are_refused() {
    let folder = tempfile::tempdir().unwrap();
    open(folder.path(), 1000, 300, NOW);
    let (path, boot) =
        (folder.path().join("journal.json"), fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap());
    fs::write(&path, fs::read_to_string(&path).unwrap().replace(boot.trim(), "an earlier boot")).unwrap();
    let recorder = open(folder.path(), 1000, 300, NOW + 60);
    assert_eq!(use_up(&recorder, "lost", NOW, NOW + 60).await, Err(ReplayError::Forgotten(NOW + 59)));
    assert_eq!(use_up(&recorder, "fresh", NOW + 60, NOW + 60).await, Ok(()));
}

#[tokio::test]
async fn a_nonce_that_cannot_be_written_down_is_not_served() {
    let folder = tempfile::tempdir().unwrap();
    let recorder = open(folder.path(), 1000, 300, NOW);
    fs::remove_dir_all(folder.path()).unwrap();
    assert_eq!(use_up(&recorder, "first", NOW, NOW).await, Err(ReplayError::Journal(io::ErrorKind::NotFound)));
}

#[tokio::test]
async fn a_signature_is_served_once_whether_or_not_its_key_is_published() {
    let folder = tempfile::tempdir().unwrap();
    let (recorder, signed) = (open(folder.path(), 1000, 300, NOW), Signed::assumed());
    let stamp = |nonce| Stamp { id: ID, nonce, ts: NOW };
    assert_eq!(recorder.record_self_asserted(signed.key(), stamp("first"), NOW).await, Ok(()));
    assert_eq!(use_up(&recorder, "first", NOW, NOW).await, Err(ReplayError::Reused));
    assert_eq!(use_up(&recorder, "second", NOW, NOW).await, Ok(()));
    assert_eq!(recorder.record_self_asserted(signed.key(), stamp("second"), NOW).await, Err(ReplayError::Reused));
}

#[tokio::test]
async fn a_self_asserted_key_cannot_lock_the_others_out_with_nonces_from_the_future() {
    let folder = tempfile::tempdir().unwrap();
    let recorder = open(folder.path(), 1000, 300, NOW);
    for number in 0..5000_u32 {
        let stamp = Stamp { id: ID, nonce: &number.to_string(), ts: NOW + 295 };
        let used = recorder.record_self_asserted(&Signed::NO_KEY, stamp, NOW).await;
        assert_eq!(used.is_ok(), number < 31);
    }
    assert_eq!(
        recorder.record_self_asserted(&Signed::NO_KEY, Stamp { id: ID, nonce: "new", ts: NOW }, NOW).await,
        Ok(())
    );
}
