//! The orchestrator's side of the tasks in flight: admitting them and retiring them in order.
//!
//! Only the orchestrator touches this, so none of it is atomic. Each task takes a slot, some map
//! entries, some edges and some job bytes, all from rings, and gives them back when it retires.

use super::graph::{Graph, TaskIndex};
use super::job::Job;
use super::map::{Access, RegionMap};
use super::outputs::Outputs;
use super::ready::ReadyQueue;
use super::region::Claim;
use super::shared::Shared;
use super::{Error, WorkerKind};
use crate::prefetch::prefetch_past;
use crate::ring::{ALIGN, Memory, Offsets};
use crate::sync::Arc;
use std::ptr::{self, NonNull};

/// The most regions that one task may name.
pub(super) const MOST_REGIONS: usize = 64;

// The average that a task may take before something other than slots runs out.
const ENTRIES_PER_TASK: usize = 4;
const EDGES_PER_TASK: usize = 2;
const JOB_BYTES_PER_TASK: usize = 64;
const LEAST_JOB_BYTES: usize = 4096;

const RECLAIM_EVERY_BYTES: usize = 4096;

/// What a task gives back.
#[derive(Clone, Copy, Default)]
struct Receipt {
    job_end: u32,
    edges: u16,
    entries: u8,
}

pub(super) struct Window {
    pub(super) shared: Arc<Shared>,
    pub(super) outputs: Outputs,
    kinds: Box<[WorkerKind]>,
    /// Task number `n` has index `n % len`, a power of two.
    receipts: Box<[Receipt]>,
    submitted: u64,
    retired: u64,
    map: RegionMap,
    jobs: Memory,
    job_offsets: Offsets,
    bytes_since_reclaim: usize,
    next_edge: usize,
    free_edges: usize,
    /// The task being submitted: its regions in existing buffers, then its new outputs.
    accesses: Vec<Access>,
    existing: usize,
    producers: Vec<TaskIndex>,
}

impl Window {
    pub(super) fn new(len: usize, ring: usize, kinds: Box<[WorkerKind]>) -> Result<Self, Error> {
        if !len.is_power_of_two() || len - 1 > TaskIndex::MAX.into() {
            return Err(Error::InvalidWindow(len));
        }
        let edges = len * EDGES_PER_TASK;
        let queues = kinds.iter().map(|_| ReadyQueue::new(len)).collect();
        let jobs = Memory::new(LEAST_JOB_BYTES.max(len * JOB_BYTES_PER_TASK))?;
        Ok(Self {
            shared: Arc::new(Shared::new(Graph::new(len, edges), queues)),
            outputs: Outputs::new(ring, len)?,
            kinds,
            receipts: vec![Receipt::default(); len].into(),
            submitted: 0,
            retired: 0,
            map: RegionMap::new(MOST_REGIONS.max(len * ENTRIES_PER_TASK)),
            job_offsets: Offsets::new(jobs.len()),
            jobs,
            bytes_since_reclaim: 0,
            next_edge: 0,
            free_edges: edges,
            accesses: Vec::with_capacity(MOST_REGIONS),
            existing: 0,
            producers: Vec::with_capacity(len),
        })
    }

    /// Tells this runtime from every other that is alive.
    #[inline]
    pub(super) fn id(&self) -> usize {
        ptr::from_ref::<Shared>(&self.shared).addr()
    }

    pub(super) fn submitted(&self) -> u64 {
        self.submitted
    }

    /// Starts a submission, and returns the queue for `kind`.
    #[inline]
    pub(super) fn begin(&mut self, kind: WorkerKind, job_bytes: usize) -> Result<usize, Error> {
        self.shared.check()?;
        self.accesses.clear();
        self.existing = 0;
        if job_bytes > LEAST_JOB_BYTES && job_bytes > self.jobs.len() {
            return Err(Error::ClosureTooLarge {
                needed: job_bytes,
                capacity: self.jobs.len(),
            });
        }
        let is_kind = |known: &WorkerKind| ptr::eq(known.0, kind.0) || *known == kind;
        match self.kinds.iter().position(is_kind) {
            Some(queue) => Ok(queue),
            None => Err(Error::NoWorkers(kind)),
        }
    }

    /// Adds an existing region to the submission.
    #[inline]
    pub(super) fn claim(&mut self, claim: Claim, writes: bool) -> Result<(), Error> {
        if let Some(access) = claim.access(self.id(), writes)? {
            let clashes = |other: &Access| {
                (writes || other.writes) && other.footprint.overlaps(&access.footprint)
            };
            if self.accesses.iter().any(clashes) {
                return Err(Error::Aliased);
            }
            self.accesses.push(access);
            self.existing += 1;
        }
        Ok(())
    }

    /// Adds a new output to the submission, after every existing region.
    #[inline]
    pub(super) fn claim_output(&mut self, access: Access) {
        self.accesses.push(access);
    }

    /// Takes a block of `size > 0` for the open scope, waiting for older scopes if need be.
    pub(super) fn alloc_outputs(&mut self, size: usize) -> Result<NonNull<u8>, Error> {
        // Looking at the workers' progress costs a cache miss, so small blocks do not all do it.
        self.bytes_since_reclaim = self.bytes_since_reclaim.saturating_add(size);
        if self.bytes_since_reclaim < RECLAIM_EVERY_BYTES
            && let Some(block) = self.outputs.try_alloc(size)?
        {
            return Ok(block);
        }
        self.bytes_since_reclaim = 0;
        loop {
            self.retire_finished();
            self.outputs.reclaim_retired(self.retired);
            if let Some(block) = self.outputs.try_alloc(size)? {
                return Ok(block);
            }
            // Wait for the block's own users only: other tasks of its scope may take long.
            let overwrite = Access {
                footprint: self.outputs.oldest(),
                group: 0,
                writes: true,
            };
            self.map.scan(&overwrite, outwait(&self.shared.graph));
            self.outputs.reclaim_oldest();
        }
    }

    /// Ends a submission, waiting for room in the window. It cannot fail.
    ///
    /// # Safety
    /// `begin` accepted the job's size. The job may run on another thread, touches no region but
    /// as claimed, and what it borrows lasts until [`drain`](Self::drain) returns.
    #[inline]
    pub(super) unsafe fn commit<F, R>(&mut self, queue: usize, job: Job<F, R>) {
        const {
            assert!(
                align_of::<Job<F, R>>() <= ALIGN,
                "alignment is limited to 64"
            )
        };
        let size = size_of::<Job<F, R>>();
        let start = loop {
            let has_slot = self.submitted - self.retired < self.receipts.len() as u64;
            if has_slot
                && self.map.room() >= self.accesses.len()
                && let Some(start) = self.job_offsets.reserve(size, align_of::<Job<F, R>>())
            {
                break start;
            }
            self.retire_some();
        };
        // SAFETY: the bytes are in bounds, aligned, and free until this task retires.
        let place = unsafe {
            let place = self.jobs.at(start);
            place.cast().write(job);
            place
        };
        prefetch_past(place.as_ptr());
        self.schedule(queue, place, start + size);
    }

    fn schedule(&mut self, queue: usize, job: NonNull<u8>, job_end: usize) {
        let task = self.index(self.submitted);
        let graph = &self.shared.graph;
        for access in &self.accesses[..self.existing] {
            self.map.find(access, |producer| {
                let runs = !graph.is_done(producer);
                if runs {
                    self.producers.push(producer);
                }
                runs
            });
        }
        for access in &self.accesses {
            self.map.insert(access, task);
        }
        if self.producers.len() > 1 {
            self.producers.sort_unstable();
            self.producers.dedup();
        }
        let edges = self.producers.len();
        while self.free_edges < edges {
            self.retire_some();
        }
        self.receipts[usize::from(task)] = Receipt {
            job_end: job_end as u32,
            edges: edges as u16,
            entries: self.accesses.len() as u8,
        };
        self.submitted += 1;
        self.free_edges -= edges;
        let graph = &self.shared.graph;
        if graph.add(task, job.as_ptr(), queue, &self.producers, self.next_edge) {
            self.shared.enqueue(task);
        }
        self.next_edge = self.next_edge.wrapping_add(edges);
        self.producers.clear();
    }

    /// Waits until every task that writes the region is done, and has done so properly.
    pub(super) fn wait_for_writers(&mut self, claim: Option<Claim>) -> Result<(), Error> {
        if let Some(claim) = claim
            && let Some(access) = claim.access(self.id(), false)?
        {
            self.map.find(&access, outwait(&self.shared.graph));
        }
        self.shared.check()
    }

    pub(super) fn end_scope(&mut self) {
        self.outputs.end_scope(self.submitted);
    }

    /// Ends a run: waits for every task, and empties the rings.
    pub(super) fn drain(&mut self) {
        // The newest is likely the last to finish, which saves being woken for each of the rest.
        for number in (self.retired..self.submitted).rev() {
            self.shared.graph.wait(self.index(number));
        }
        self.retire_finished();
        self.outputs.reset();
    }

    #[inline]
    fn index(&self, number: u64) -> TaskIndex {
        (number as usize & (self.receipts.len() - 1)) as TaskIndex
    }

    #[cold]
    fn retire_some(&mut self) {
        debug_assert!(self.retired < self.submitted);
        self.shared.graph.wait(self.index(self.retired));
        self.retire_finished();
    }

    fn retire_finished(&mut self) {
        let graph = &self.shared.graph;
        let (mut next, mut entries, mut edges) = (self.retired, 0, 0);
        while next < self.submitted && graph.is_done(self.index(next)) {
            let receipt = self.receipts[usize::from(self.index(next))];
            entries += usize::from(receipt.entries);
            edges += usize::from(receipt.edges);
            next += 1;
        }
        if next > self.retired {
            let newest = self.receipts[usize::from(self.index(next - 1))];
            self.job_offsets.release_through(newest.job_end as usize);
            self.map.expire(entries);
            self.free_edges += edges;
            self.retired = next;
        }
    }
}

/// Answers the map's question, whether a task still runs, by waiting until it does not.
fn outwait(graph: &Graph) -> impl FnMut(TaskIndex) -> bool {
    |task| {
        graph.wait(task);
        false
    }
}
