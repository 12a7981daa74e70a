//! How a task declares what it reads, writes and makes.

use super::map::output_group;
use super::region::{Origin, Region, Source, Target};
use super::sealed::Sealed;
use super::window::Window;
use super::{Error, View};
use crate::ring::padded_size;
use std::marker::PhantomData;
use std::ptr::NonNull;

/// An input. The task runs after earlier writers of these items.
#[derive(Clone, Copy, Debug)]
pub struct In<S>(pub S);

/// An in-out region. The task runs after earlier readers and writers of these items.
#[derive(Clone, Copy, Debug)]
pub struct InOut<S>(pub S);

/// An output in an existing region. It is ordered as [`InOut`] is, and starts as default values.
#[derive(Clone, Copy, Debug)]
pub struct Out<S>(pub S);

/// An output in the ring, which starts as default values. Submitting returns its [`Region`].
#[derive(Clone, Copy, Debug)]
pub struct New<T> {
    len: usize,
    items: PhantomData<fn() -> T>,
}

impl<T> New<T> {
    /// An output of `len` items.
    pub const fn items(len: usize) -> Self {
        let items = PhantomData;
        Self { len, items }
    }
}

/// A submission under way. No caller can make one, which keeps the methods of [`Args`] private.
pub struct Draft<'w> {
    pub(super) window: &'w mut Window,
    pub(super) output_bytes: usize,
    /// The rest of the task's block, once it has one.
    pub(super) next_output: NonNull<u8>,
}

impl Draft<'_> {
    #[inline]
    fn claim<'run>(&mut self, source: &impl Source<'run>, writes: bool) -> Result<(), Error> {
        (source.claim()).map_or(Ok(()), |claim| self.window.claim(claim, writes))
    }
}

pub(super) type Raw<'run, A> = <<A as Args<'run>>::View as View>::Raw;

/// A task's regions: an [`In`], [`InOut`], [`Out`] or [`New`], or an array, a `Vec` or a tuple
/// of up to eight `Args`.
///
/// A `Vec` is for a list whose length is known only at run time, and the task sees a `Vec` too:
///
/// ```
/// # use banditalloc::tasks::*;
/// # const CPU: WorkerKind = WorkerKind("cpu");
/// # let mut runtime = Runtime::builder().workers(CPU, 2).build()?;
/// let total = runtime.run(|run| {
///     run.scope(|scope| {
///         let mut parts = Vec::new();
///         for n in 1..=100_u32 {
///             parts.push(In(scope.submit(CPU, New::items(1), move |part| part[0] = n)?));
///         }
///         let (_, total) = scope.submit(CPU, (parts, New::<u32>::items(1)), |(parts, total)| {
///             total[0] = parts.iter().map(|part| part[0]).sum();
///         })?;
///         Ok(scope.read(total)?[0])
///     })
/// })?;
/// assert_eq!(total, 5050);
/// # Ok::<(), Error>(())
/// ```
pub trait Args<'run>: Sealed {
    /// What the task sees, in the same shape.
    type View: View;
    /// What submitting returns, in the same shape: a [`Region`] for a [`New`], and otherwise `()`.
    type Outputs<'scope>;

    /// The most regions that it can name, saturating.
    #[doc(hidden)]
    const REGIONS: usize = 1;

    /// Claims the existing regions and adds up the new ones.
    #[doc(hidden)]
    fn declare(&self, draft: &mut Draft<'_>) -> Result<(), Error>;

    /// # Safety
    /// The draft's block has the bytes that `declare` asked for, and is held for `'scope`.
    #[doc(hidden)]
    unsafe fn bind<'scope>(self, draft: &mut Draft<'_>)
    -> (Raw<'run, Self>, Self::Outputs<'scope>);

    /// Writes the outputs' default values.
    ///
    /// # Safety
    /// The caller is the running task that `raw` was bound for.
    #[doc(hidden)]
    #[inline]
    unsafe fn prepare(_raw: &Raw<'run, Self>) {}
}

macro_rules! existing_region {
    ($name:ident: $bound:path, $view:ident, writes = $writes:literal $(, $prepare:item)?) => {
        impl<S> Sealed for $name<S> {}

        impl<'run, S: $bound> Args<'run> for $name<S> {
            type View = S::$view;
            type Outputs<'scope> = ();

            #[inline]
            fn declare(&self, draft: &mut Draft<'_>) -> Result<(), Error> {
                draft.claim(&self.0, $writes)
            }

            #[inline]
            unsafe fn bind<'s>(self, _: &mut Draft<'_>) -> (Raw<'run, Self>, Self::Outputs<'s>) {
                (self.0.raw(), ())
            }

            $($prepare)?
        }
    };
}

existing_region!(In: Source<'run>, Shared, writes = false);
existing_region!(InOut: Target<'run>, Unique, writes = true);
existing_region!(Out: Target<'run, Item: Default>, Unique, writes = true,
    unsafe fn prepare(raw: &Raw<'run, Self>) {
        // SAFETY: the running task has the region to itself.
        S::fill_with(unsafe { S::Unique::at(raw.clone()) }, S::Item::default);
    }
);

impl<T> Sealed for New<T> {}

impl<'run, T: Copy + Default + Send + Sync + 'static> Args<'run> for New<T> {
    type View = &'static mut [T];
    type Outputs<'scope> = Region<'scope, T>;

    #[inline]
    fn declare(&self, draft: &mut Draft<'_>) -> Result<(), Error> {
        draft.output_bytes = (draft.output_bytes).saturating_add(padded_size::<T>(self.len));
        Ok(())
    }

    #[inline]
    unsafe fn bind<'s>(self, draft: &mut Draft<'_>) -> (Raw<'run, Self>, Self::Outputs<'s>) {
        let items = NonNull::slice_from_raw_parts(draft.next_output.cast(), self.len);
        let runtime = draft.window.id();
        let group = output_group(self.len * size_of::<T>());
        // SAFETY: the items are this output's share of the block, and `prepare` will write them.
        let region = unsafe {
            draft.next_output = draft.next_output.add(padded_size::<T>(self.len));
            Region::new(items, Origin { runtime, group })
        };
        if let Some(Ok(Some(access))) = region.claim().map(|claim| claim.access(runtime, true)) {
            draft.window.accesses.add_output(access);
        }
        (items, region)
    }

    #[inline]
    unsafe fn prepare(raw: &NonNull<[T]>) {
        let value = T::default();
        for index in 0..raw.len() {
            // SAFETY: the running task has the items to itself.
            unsafe { raw.cast::<T>().add(index).write(value) };
        }
    }
}
