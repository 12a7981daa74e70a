//! Claims about the API that the compiler checks.

pub use std::fmt::{Debug, Display};
pub use std::panic::{RefUnwindSafe, UnwindSafe};

/// All the auto traits.
pub trait Auto: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe {}
impl<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe> Auto for T {}

/// `Type, Other: [Bounds];`
macro_rules! implements {
    ($($($type:ty),+ : $bounds:tt;)+) => { $($(implements!(@one $type $bounds);)+)+ };
    (@one $type:ty [$($bounds:tt)+]) => {
        const _: () = {
            const fn holds<T: $($bounds)+>() {}
            holds::<$type>()
        };
    };
}

/// `function => its type as a pointer;`
macro_rules! functions {
    ($($function:expr => $type:ty;)+) => { $(const _: $type = $function;)+ };
}

/// `Type { field: FieldType }`. Each field can be moved out and assigned.
macro_rules! fields {
    ($($type:ty { $($field:ident: $of:ty),+ $(,)? })+) => {$($(
        const _: fn($type) -> $of = |value| value.$field;
        const _: fn(&mut $type, $of) = |value, field| value.$field = field;
    )+)+};
}

/// `Type: Variant { field: FieldType }, ..;`. Each can be built from exactly these fields, and
/// those of a tuple are numbers.
macro_rules! variants {
    ($type:ident: $($variant:ident { $($field:tt: $of:ty),* }),+ $(,)?) => {$(
        #[allow(clippy::init_numbered_fields)]
        const _: fn() -> $type = || $type::$variant { $($field: $crate::claims::any::<$of>()),* };
    )+};
}

/// Stands for a value in code that is never run.
pub fn any<T>() -> T {
    unreachable!("this is only to be compiled")
}
