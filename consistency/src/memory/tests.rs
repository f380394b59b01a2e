use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

const PAGE: u64 = PAGE_SIZE as u64;

fn filled(pages: u64) -> Memory {
    let mut memory = Memory::default();
    memory.write(0, &vec![1; (pages * PAGE) as usize], LogIndex(1));
    memory
}

proptest! {
    #[test]
    fn it_behaves_like_a_flat_array(writes in vec((0..12_000usize, 0..9_000usize, any::<u8>()), 0..12)) {
        let mut memory = Memory::default();
        let mut flat = vec![0; 21_000];
        for (offset, len, byte) in writes {
            let snapshot = memory.clone();
            let before = flat.clone();
            let growth = memory.growth(pages_of(offset as u64..(offset + len) as u64));
            memory.write(offset as u64, &vec![byte; len], LogIndex(1));
            flat[offset..offset + len].fill(byte);
            prop_assert_eq!(&memory.read(0..21_000)[..], &flat[..]);
            prop_assert_eq!(&snapshot.read(0..21_000)[..], &before[..]);
            prop_assert_eq!(memory.resident_bytes(), snapshot.resident_bytes() + growth);
        }
    }

    /// The naive version names each copy of a page by the step that last wrote it.
    #[test]
    fn copied_bytes_are_those_that_only_clones_hold(steps in vec((0..8u8, 0..60u64), 0..200)) {
        let mut memory = Memory::default();
        let mut written = BTreeMap::new();
        let mut clones = Vec::new();
        for (step, (action, page)) in steps.into_iter().enumerate() {
            match action {
                0 => clones.push((memory.clone(), written.clone())),
                1 if !clones.is_empty() => drop(clones.remove(page as usize % clones.len())),
                _ => {
                    memory.write(page * PAGE, &[1], LogIndex(1));
                    written.insert(page, step);
                }
            }
            let held = clones.iter().flat_map(|(_, written)| written);
            let copies: BTreeSet<_> = held.filter(|&(page, step)| written.get(page) != Some(step)).collect();
            prop_assert_eq!(memory.copied_bytes(), copies.len() as u64 * PAGE);
        }
    }
}

#[test]
fn a_clone_that_is_taken_apart_lets_go_of_each_page_with_its_image() {
    let mut memory = filled(1000);
    let mut images = memory.clone().into_images();
    memory.write(0, &vec![2; 1000 * PAGE_SIZE], LogIndex(2));
    for left in (0..1000).rev() {
        assert_eq!(images.next().unwrap().bytes.get(), &[1; PAGE_SIZE]);
        assert_eq!(memory.copied_bytes(), left * PAGE);
    }
    assert_eq!(images.next(), None);
}

#[test]
fn a_restored_memory_counts_its_pages_apart_from_its_source() {
    let source = filled(3);
    let mut restored = Memory::default();
    for image in source.clone().into_images() {
        restored.restore(image);
    }
    assert_eq!(restored, source);
    let _clone = restored.clone();
    restored.write(0, &[2], LogIndex(2));
    assert_eq!((source.copied_bytes(), restored.copied_bytes()), (0, PAGE));
}

#[test]
fn pages_are_dropped_a_mebibyte_at_a_time() {
    let mut memory = filled(300);
    assert!(memory.drop_some());
    assert_eq!((memory.resident_bytes(), memory.copied_bytes()), (44 * PAGE, 0));
    assert!(!memory.drop_some());
    assert_eq!(memory.resident_bytes(), 0);
}
