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

    #[test]
    fn a_discard_zeroes_its_range_frees_its_whole_pages_and_lowers_no_version(
        steps in vec((any::<bool>(), 0..24u64, 0..16u64, 0..2u64), 0..16),
    ) {
        const PAGES: u64 = 11;
        let mut memory = Memory::default();
        let mut flat = vec![0; (PAGES * PAGE) as usize];
        let mut resident = BTreeSet::new();
        for (index, (is_discard, start, len, skew)) in (1..).zip(steps) {
            let range = start * 1024 + skew..(start + len) * 1024 + skew;
            let touched: BTreeSet<PageNumber> = pages_of(range.clone()).collect();
            let bytes = &mut flat[range.start as usize..range.end as usize];
            let before = memory.clone();
            if is_discard {
                bytes.fill(0);
                memory.discard(range.clone(), LogIndex(index));
                resident.retain(|page: &PageNumber| page.0 * PAGE < range.start || (page.0 + 1) * PAGE > range.end);
            } else {
                bytes.fill(index as u8);
                memory.write(range.start, bytes, LogIndex(index));
                resident.extend(&touched);
            }
            prop_assert!(memory.read(0..PAGES * PAGE) == flat);
            prop_assert_eq!(memory.resident_bytes(), resident.len() as u64 * PAGE);
            for page in (0..PAGES).map(PageNumber) {
                let (old, new) = (before.version(page.0 * PAGE), memory.version(page.0 * PAGE));
                if touched.contains(&page) {
                    prop_assert_eq!(new, LogIndex(index));
                } else {
                    prop_assert!(new == old || new > old && !resident.contains(&page));
                }
            }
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
