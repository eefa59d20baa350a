//! An interval tree: an AVL tree by start, in which each node knows how far its subtree reaches.
//! It also knows the subtree's two lowest ranks, so a search can leave one rank out.

use alloc::boxed::Box;
use core::cmp::Ordering;
use core::ops::Range;

/// Higher than any rank in a tree.
pub const NO_RANK: u64 = u64::MAX;
const LEFT: usize = 0;
const RIGHT: usize = 1;

/// Those of one rank must not overlap. They sort as a search prefers them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Interval {
    pub rank: u64,
    pub start: u64,
    pub end: u64,
    /// Where its record is.
    pub place: u32,
}

#[derive(Default)]
pub struct Intervals(Option<Box<Node>>);

struct Node {
    interval: Interval,
    children: [Intervals; 2],
    reach: u64,
    lowest_ranks: [u64; 2],
    height: u8,
}

impl Intervals {
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn insert(&mut self, interval: Interval) {
        let Some(node) = &mut self.0 else {
            self.0 = Some(Box::new(Node {
                interval,
                children: Default::default(),
                reach: interval.end,
                lowest_ranks: [interval.rank, NO_RANK],
                height: 1,
            }));
            return;
        };
        node.children[usize::from(node.compare(interval).is_gt())].insert(interval);
        self.balance();
    }

    pub fn remove(&mut self, interval: Interval) {
        let Some(node) = &mut self.0 else {
            return;
        };
        match node.compare(interval) {
            Ordering::Less => node.children[LEFT].remove(interval),
            Ordering::Greater => node.children[RIGHT].remove(interval),
            Ordering::Equal => match node.children[RIGHT].pop_first() {
                Some(next) => node.interval = next,
                None => self.0 = node.children[LEFT].0.take(),
            },
        }
        self.balance();
    }

    /// Lowers `least` to the least interval that overlaps `bytes` and whose rank is not `ignored`.
    pub fn find_least(&self, bytes: &Range<u64>, ignored: u64, least: &mut Option<Interval>) {
        self.search(0, bytes, ignored, least);
    }

    /// The lowest start after `byte`.
    pub fn start_after(&self, byte: u64) -> Option<u64> {
        let node = self.0.as_ref()?;
        match node.interval.start {
            start if start > byte => node.children[LEFT].start_after(byte).or(Some(start)),
            _ => node.children[RIGHT].start_after(byte),
        }
    }

    /// Nothing in this subtree starts before `from`.
    fn search(&self, from: u64, bytes: &Range<u64>, ignored: u64, least: &mut Option<Interval>) {
        let Some(node) = &self.0 else {
            return;
        };
        let to_beat = least.map_or((NO_RANK, 0), |least| (least.rank, least.start));
        if from >= bytes.end
            || node.reach <= bytes.start
            || (self.lowest_rank(ignored), from) >= to_beat
        {
            return;
        }
        let Interval {
            rank, start, end, ..
        } = node.interval;
        if rank != ignored && start < bytes.end && bytes.start < end && (rank, start) < to_beat {
            *least = Some(node.interval);
        }
        // What the more promising side finds mostly rules the other out.
        let [left, right] = &node.children;
        let mut sides = [(left, from), (right, start)];
        if right.lowest_rank(ignored) < left.lowest_rank(ignored) {
            sides.reverse();
        }
        for (side, from) in sides {
            side.search(from, bytes, ignored, least);
        }
    }

    fn lowest_rank(&self, ignored: u64) -> u64 {
        let lowest = |node: &Node| node.lowest_ranks[usize::from(node.lowest_ranks[0] == ignored)];
        self.0.as_deref().map_or(NO_RANK, lowest)
    }

    fn height(&self) -> u8 {
        self.0.as_ref().map_or(0, |node| node.height)
    }

    fn pop_first(&mut self) -> Option<Interval> {
        let node = self.0.as_mut()?;
        let first = node.children[LEFT].pop_first();
        let own = node.interval;
        match first {
            Some(_) => self.balance(),
            None => self.0 = node.children[RIGHT].0.take(),
        }
        first.or(Some(own))
    }

    /// Makes the root right again after a change beneath it.
    fn balance(&mut self) {
        let Some(node) = &mut self.0 else {
            return;
        };
        let [left, right] = node.children.each_ref().map(Self::height);
        if left.abs_diff(right) < 2 {
            return node.summarise();
        }
        let (tall, short) = (usize::from(right > left), usize::from(right < left));
        let leans_in =
            |child: &Node| child.children[short].height() > child.children[tall].height();
        if node.children[tall].0.as_deref().is_some_and(leans_in) {
            node.children[tall].raise(short);
        }
        self.raise(tall);
    }

    /// Rotates the child on `side` into the root's place.
    fn raise(&mut self, side: usize) {
        let mut root = self.0.take().expect("an empty tree is balanced");
        let mut child = root.children[side].0.take().expect("that side is taller");
        root.children[side].0 = child.children[1 - side].0.take();
        root.summarise();
        child.children[1 - side].0 = Some(root);
        child.summarise();
        self.0 = Some(child);
    }
}

impl Node {
    /// Where `interval` belongs in relation to this node's.
    fn compare(&self, interval: Interval) -> Ordering {
        (interval.start, interval.place).cmp(&(self.interval.start, self.interval.place))
    }

    fn summarise(&mut self) {
        let (mut reach, mut height) = (self.interval.end, 0);
        let [mut first, mut second] = [self.interval.rank, NO_RANK];
        for child in self.children.iter().filter_map(|child| child.0.as_deref()) {
            (reach, height) = (reach.max(child.reach), height.max(child.height));
            let [its_first, its_second] = child.lowest_ranks;
            [first, second] = match its_first.cmp(&first) {
                Ordering::Less => [its_first, its_second.min(first)],
                Ordering::Equal => [first, second.min(its_second)],
                Ordering::Greater => [first, second.min(its_first)],
            };
        }
        (self.reach, self.height, self.lowest_ranks) = (reach, height + 1, [first, second]);
    }
}
