//! Each lane's part of the pool, and which lanes are near which NUMA node.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use crate::format::HUGE_BLOCKS;
use crate::format::geometry::Geometry;
use crate::limits::PAGE_SIZE;

pub(crate) struct LaneMap {
    /// The block at which each lane's part ends. All but the last end on a whole chunk.
    ends: Box<[u64]>,
    nodes: Box<[u32]>,
    /// Empty if all lanes are on one node.
    by_node: BTreeMap<u32, Vec<usize>>,
}

impl LaneMap {
    /// `nodes` is what [`Media::nodes`](crate::Media::nodes) gives.
    pub fn new(geometry: &Geometry, nodes: &[(u64, u32)]) -> Self {
        let Range { start, end } = geometry.pool;
        let (first, lanes) = (start - start % HUGE_BLOCKS, geometry.lanes() as u64);
        // Each end is rounded alone. Rounding the share would leave the last lanes with nothing.
        let mut ends: Box<[u64]> = (1..=lanes)
            .map(|lane| (first + (end - first) * lane / lanes).next_multiple_of(HUGE_BLOCKS))
            .collect();

        // Moving the nearest end to where the node changes keeps the ends in order.
        let changes = nodes.windows(2).filter(|pair| pair[0].1 != pair[1].1);
        for change in changes
            .map(|pair| pair[1].0 / PAGE_SIZE)
            .filter(|block| (start..end).contains(block))
        {
            let movable = ends.iter_mut().rev().skip(1);
            if let Some(nearest) = movable.min_by_key(|end| end.abs_diff(change)) {
                *nearest = change;
            }
        }
        let node_at = |block: u64| nodes.iter().rfind(|&&(from, _)| from <= block * PAGE_SIZE);
        let starts = [start].into_iter().chain(ends.iter().copied());
        let nodes: Box<[u32]> = starts
            .take(ends.len())
            .map(|block| node_at(block).map_or(0, |&(_, node)| node))
            .collect();

        let mut by_node = BTreeMap::<u32, Vec<usize>>::new();
        for (lane, &node) in nodes.iter().enumerate() {
            by_node.entry(node).or_default().push(lane);
        }
        if by_node.len() == 1 {
            by_node.clear();
        }
        Self {
            ends,
            nodes,
            by_node,
        }
    }

    /// The lane whose part holds a block of the pool, and where that part ends.
    #[inline]
    pub fn owner(&self, block: u64) -> (usize, u64) {
        let lane = self.ends.partition_point(|&end| end <= block);
        (lane, self.ends[lane])
    }

    #[inline]
    pub fn spans_nodes(&self) -> bool {
        !self.by_node.is_empty()
    }

    /// The lane on `node` for thread number `thread`, if the node has lanes of its own.
    pub fn near(&self, node: u32, thread: usize) -> Option<usize> {
        self.by_node
            .get(&node)
            .map(|lanes| lanes[thread % lanes.len()])
    }

    /// The next lane on the same node, going round.
    pub fn next_near(&self, lane: usize) -> usize {
        let is_near = |&other: &usize| self.nodes[other] == self.nodes[lane];
        self.others(lane).next().filter(is_near).unwrap_or(lane)
    }

    /// Every lane but `lane`, starting with those on its node.
    pub fn others(&self, lane: usize) -> impl Iterator<Item = usize> {
        let others = move |is_near: bool| {
            let in_turn = (lane + 1..self.nodes.len()).chain(0..lane);
            in_turn.filter(move |&other| is_near == (self.nodes[other] == self.nodes[lane]))
        };
        others(true).chain(others(false))
    }
}
