//! The orchestrator's side of the tasks in flight: admitting them and retiring them in order.
//!
//! Only the orchestrator touches this, so none of it is atomic. Each task takes a slot, some map
//! entries, some edges and some job bytes, all from rings, and gives them back when it retires.
//!
//! Only slots and the output ring are limits that a program has to know. When another ring is full,
//! the orchestrator waits for workers but never for a deferred task, whose device may be waiting
//! for more submissions. Instead the map and the edges grow, and a job goes to the heap.

use super::accesses::{Accesses, FEW_REGIONS};
use super::edges::EdgeSupply;
use super::graph::{Graph, TaskIndex};
use super::job::Job;
use super::map::{Access, RegionMap};
use super::outputs::{Outputs, RECLAIM_EVERY_BYTES};
use super::ready::ReadyQueue;
use super::region::Claim;
use super::shared::Shared;
use super::{Error, TaskId, WorkerKind};
use crate::os::prefetch::prefetch_past;
use crate::ring::{ALIGN, Memory, Offsets};
use crate::sync::Arc;
use std::mem;
use std::ptr::{self, NonNull};

// The average that a task may take before something other than slots runs out.
const ENTRIES_PER_TASK: usize = 4;
const EDGES_PER_TASK: usize = 2;
const JOB_BYTES_PER_TASK: usize = 64;
const LEAST_JOB_BYTES: usize = 4096;

/// What a task gives back.
#[derive(Clone, Copy, Default)]
struct Receipt {
    /// Zero if it holds no job bytes.
    job_end: u32,
    entries: u32,
    edges: u16,
}

pub(super) struct Window {
    pub(super) shared: Arc<Shared>,
    pub(super) outputs: Outputs,
    kinds: Box<[WorkerKind]>,
    /// Task number `n` has index `n % len`, a power of two.
    receipts: Box<[Receipt]>,
    submitted: u64,
    retired: u64,
    /// The number of this run's first task.
    run_start: u64,
    culprit: Option<TaskId>,
    map: RegionMap,
    jobs: Memory,
    job_offsets: Offsets,
    /// No task before this number holds job bytes.
    first_job: u64,
    bytes_since_reclaim: usize,
    edges: EdgeSupply,
    pub(super) accesses: Accesses,
    producers: Vec<TaskIndex>,
}

impl Window {
    pub(super) fn new(len: usize, ring: usize, kinds: Box<[WorkerKind]>) -> Result<Self, Error> {
        if !len.is_power_of_two() || len - 1 > TaskIndex::MAX.into() {
            return Err(Error::InvalidWindow(len));
        }
        let graph = Graph::new(len, len * EDGES_PER_TASK);
        let queues = kinds.iter().map(|_| ReadyQueue::new(len)).collect();
        let jobs = Memory::new(LEAST_JOB_BYTES.max(len * JOB_BYTES_PER_TASK))?;
        Ok(Self {
            edges: EdgeSupply::new(&graph.edges),
            shared: Arc::new(Shared::new(graph, queues)),
            outputs: Outputs::new(ring, len)?,
            kinds,
            receipts: vec![Receipt::default(); len].into(),
            submitted: 0,
            retired: 0,
            run_start: 0,
            culprit: None,
            map: RegionMap::new(FEW_REGIONS.max(len * ENTRIES_PER_TASK)),
            job_offsets: Offsets::new(jobs.len()),
            jobs,
            bytes_since_reclaim: 0,
            first_job: 0,
            accesses: Accesses::new(),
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
        let access = claim.access(self.id(), writes)?;
        access.map_or(Ok(()), |access| self.accesses.add_existing(access))
    }

    /// Takes a block of `size > 0` for the open scope, waiting for older scopes if need be.
    pub(super) fn alloc_outputs(&mut self, size: usize) -> Result<NonNull<u8>, Error> {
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
        while self.submitted - self.retired == self.receipts.len() as u64 {
            self.retire_oldest();
        }
        let (size, align) = (size_of::<Job<F, R>>(), align_of::<Job<F, R>>());
        let start = self.job_offsets.reserve(size, align);
        let Some(start) = start.or_else(|| self.make_room_for_job(size, align)) else {
            return self.schedule(queue, job.into_boxed(), 0);
        };
        // SAFETY: the bytes are in bounds, aligned, and free until this job is taken.
        let place = unsafe {
            let place = self.jobs.at(start);
            place.cast().write(job);
            place.as_ptr()
        };
        prefetch_past(place);
        self.schedule(queue, place, start + size);
    }

    /// Frees the bytes of jobs as workers take them, oldest first. Gives up at a job that may be
    /// waiting for a deferred task.
    #[cold]
    fn make_room_for_job(&mut self, size: usize, align: usize) -> Option<usize> {
        loop {
            self.retire_finished();
            if let Some(start) = self.job_offsets.reserve(size, align) {
                return Some(start);
            }
            // An empty ring would have had room, so there is such a task.
            let number = self.first_job.max(self.retired);
            let (graph, task) = (&self.shared.graph, self.index(number));
            let job_end = &mut self.receipts[usize::from(task)].job_end;
            if *job_end != 0 {
                if number > self.retired && !graph.is_ready(task) {
                    match self.retire_unless_deferred() {
                        true => continue,
                        false => return None,
                    }
                }
                graph.wait_for_worker(task);
                (self.job_offsets).release_through(mem::take(job_end) as usize);
            }
            self.first_job = number + 1;
        }
    }

    fn schedule(&mut self, queue: usize, job: *mut u8, job_end: usize) {
        let entries = self.accesses.all().len();
        while self.map.room() < entries {
            if !self.retire_unless_deferred() {
                self.map.grow();
            }
        }
        let task = self.index(self.submitted);
        let graph = &self.shared.graph;
        for access in self.accesses.existing() {
            self.map.find(access, |producer| {
                let runs = !graph.is_done(producer);
                if runs {
                    self.producers.push(producer);
                }
                runs
            });
        }
        for access in self.accesses.all() {
            self.map.insert(access, task);
        }
        if self.producers.len() > 1 {
            self.producers.sort_unstable();
            self.producers.dedup();
        }
        let edges = self.producers.len();
        while self.edges.room() < edges {
            if !self.retire_unless_deferred() && !self.edges.grow(&self.shared.graph.edges) {
                self.retire_oldest();
            }
        }
        self.receipts[usize::from(task)] = Receipt {
            job_end: job_end as u32,
            entries: entries as u32,
            edges: edges as u16,
        };
        self.submitted += 1;
        let graph = &self.shared.graph;
        if graph.add(task, job, queue, &self.producers, &mut self.edges) {
            self.shared.enqueue(task);
        }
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

    /// Ends a run: waits for every task, and empties the rings. Returns the task that failed it.
    pub(super) fn drain(&mut self) -> Option<TaskId> {
        // The newest is likely the last to finish, which saves being woken for each of the rest.
        for number in (self.retired..self.submitted).rev() {
            self.shared.graph.wait(self.index(number));
        }
        self.retire_finished();
        self.outputs.reset();
        self.run_start = self.submitted;
        self.culprit.take()
    }

    #[inline]
    fn index(&self, number: u64) -> TaskIndex {
        (number as usize & (self.receipts.len() - 1)) as TaskIndex
    }

    #[cold]
    fn retire_oldest(&mut self) {
        debug_assert!(self.retired < self.submitted);
        self.shared.graph.wait(self.index(self.retired));
        self.retire_finished();
    }

    /// Retires the oldest task, unless there is none or it turns out to be deferred.
    #[cold]
    fn retire_unless_deferred(&mut self) -> bool {
        let oldest = self.retired;
        if oldest < self.submitted {
            self.shared.graph.wait_for_worker(self.index(oldest));
            self.retire_finished();
        }
        self.retired > oldest
    }

    fn retire_finished(&mut self) {
        let graph = &self.shared.graph;
        let (mut next, mut entries, mut edges, mut job_end) = (self.retired, 0, 0, 0);
        while next < self.submitted && graph.is_done(self.index(next)) {
            let receipt = self.receipts[usize::from(self.index(next))];
            entries += receipt.entries as usize;
            edges += usize::from(receipt.edges);
            if receipt.job_end != 0 {
                job_end = receipt.job_end;
            }
            next += 1;
        }
        if job_end != 0 {
            self.job_offsets.release_through(job_end as usize);
        }
        if self.shared.has_failed() {
            self.note_culprit();
        }
        self.map.expire(entries);
        self.edges.give_back(edges);
        self.retired = next;
    }

    /// A task reports its failure before it is done, so this comes before its slot is reused.
    #[cold]
    fn note_culprit(&mut self) {
        if let Some(task) = self.shared.take_culprit() {
            let ahead = self.index(u64::from(task).wrapping_sub(self.retired));
            self.culprit = Some(TaskId {
                number: self.retired + u64::from(ahead) - self.run_start,
                kind: self.kinds[self.shared.graph.queue(task)],
            });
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
