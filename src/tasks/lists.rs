//! Tuples, arrays and vectors of arguments, and of their views.

use super::args::{Args, Draft, Raw};
use super::sealed::Sealed;
use super::{Error, View};

macro_rules! tuple {
    ($($part:ident $index:tt)*) => {
        impl<$($part),*> Sealed for ($($part,)*) {}

        // The lints are about the empty tuple.
        #[allow(unused_variables, unused_unsafe, clippy::unused_unit)]
        impl<$($part: View),*> View for ($($part,)*) {
            type At<'t> = ($($part::At<'t>,)*);
            type Raw = ($($part::Raw,)*);

            #[inline]
            unsafe fn at<'t>(raw: Self::Raw) -> Self::At<'t> {
                // SAFETY: the caller's contract covers each part.
                unsafe { ($($part::at(raw.$index),)*) }
            }
        }

        #[allow(unused_variables, unused_unsafe, clippy::unused_unit)]
        impl<'run, $($part: Args<'run>),*> Args<'run> for ($($part,)*) {
            type View = ($($part::View,)*);
            type Outputs<'scope> = ($($part::Outputs<'scope>,)*);

            const REGIONS: usize = 0_usize $(.saturating_add($part::REGIONS))*;

            #[inline]
            fn declare(&self, draft: &mut Draft<'_>) -> Result<(), Error> {
                $(self.$index.declare(draft)?;)*
                Ok(())
            }

            #[inline]
            unsafe fn bind<'s>(self, draft: &mut Draft<'_>) -> (Raw<'run, Self>, Self::Outputs<'s>) {
                // SAFETY: the caller's contract covers each part.
                let bound = unsafe { ($(self.$index.bind(draft),)*) };
                (($(bound.$index.0,)*), ($(bound.$index.1,)*))
            }

            #[inline]
            unsafe fn prepare(raw: &Raw<'run, Self>) {
                // SAFETY: the caller's contract covers each part.
                unsafe { $($part::prepare(&raw.$index);)* }
            }
        }
    };
}

tuple!();
tuple!(A 0);
tuple!(A 0 B 1);
tuple!(A 0 B 1 C 2);
tuple!(A 0 B 1 C 2 D 3);
tuple!(A 0 B 1 C 2 D 3 E 4);
tuple!(A 0 B 1 C 2 D 3 E 4 F 5);
tuple!(A 0 B 1 C 2 D 3 E 4 F 5 G 6);
tuple!(A 0 B 1 C 2 D 3 E 4 F 5 G 6 H 7);

impl<A, const N: usize> Sealed for [A; N] {}

impl<V: View, const N: usize> View for [V; N] {
    type At<'t> = [V::At<'t>; N];
    type Raw = [V::Raw; N];

    unsafe fn at<'t>(raw: Self::Raw) -> Self::At<'t> {
        // SAFETY: the caller's contract covers each part.
        raw.map(|part| unsafe { V::at(part) })
    }
}

impl<'run, A: Args<'run>, const N: usize> Args<'run> for [A; N] {
    type View = [A::View; N];
    type Outputs<'scope> = [A::Outputs<'scope>; N];

    const REGIONS: usize = N.saturating_mul(A::REGIONS);

    fn declare(&self, draft: &mut Draft<'_>) -> Result<(), Error> {
        self.iter().try_for_each(|part| part.declare(draft))
    }

    unsafe fn bind<'s>(self, draft: &mut Draft<'_>) -> (Raw<'run, Self>, Self::Outputs<'s>) {
        // SAFETY: the caller's contract covers each part.
        let bound = self.map(|part| unsafe { part.bind(draft) });
        let raw = bound.each_ref().map(|part| part.0.clone());
        (raw, bound.map(|part| part.1))
    }

    unsafe fn prepare(raw: &Raw<'run, Self>) {
        for part in raw {
            // SAFETY: the caller's contract covers each part.
            unsafe { A::prepare(part) };
        }
    }
}

impl<A> Sealed for Vec<A> {}

impl<V: View> View for Vec<V> {
    type At<'t> = Vec<V::At<'t>>;
    type Raw = Vec<V::Raw>;

    unsafe fn at<'t>(raw: Self::Raw) -> Self::At<'t> {
        // SAFETY: the caller's contract covers each part.
        raw.into_iter().map(|part| unsafe { V::at(part) }).collect()
    }
}

impl<'run, A: Args<'run>> Args<'run> for Vec<A> {
    type View = Vec<A::View>;
    type Outputs<'scope> = Vec<A::Outputs<'scope>>;

    const REGIONS: usize = usize::MAX;

    fn declare(&self, draft: &mut Draft<'_>) -> Result<(), Error> {
        self.iter().try_for_each(|part| part.declare(draft))
    }

    unsafe fn bind<'s>(self, draft: &mut Draft<'_>) -> (Raw<'run, Self>, Self::Outputs<'s>) {
        // SAFETY: the caller's contract covers each part.
        (self.into_iter().map(|part| unsafe { part.bind(draft) })).unzip()
    }

    unsafe fn prepare(raw: &Raw<'run, Self>) {
        // SAFETY: the caller's contract covers each part.
        raw.iter().for_each(|part| unsafe { A::prepare(part) });
    }
}
