// SPDX-License-Identifier: GPL-2.0

//! A heapsort. The sorts of `core` take kilobytes of stack, which the kernel cannot spare.

pub(crate) fn sort_by_key<T, K: Ord>(items: &mut [T], key: impl Fn(&T) -> K) {
    let sift_down = |heap: &mut [T], mut parent: usize| loop {
        let key_at = |at: usize| heap.get(at).map(&key);
        let left = 2 * parent + 1;
        let child = left + usize::from(key_at(left + 1) > key_at(left));
        if key_at(child) <= key_at(parent) {
            break;
        }
        heap.swap(parent, child);
        parent = child;
    };
    (0..items.len() / 2)
        .rev()
        .for_each(|parent| sift_down(items, parent));
    for end in (1..items.len()).rev() {
        items.swap(0, end);
        sift_down(items.get_mut(..end).unwrap_or(&mut []), 0);
    }
}
