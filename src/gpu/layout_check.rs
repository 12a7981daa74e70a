//! Compares Rust structs with their WGSL twins, as naga lays them out.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::Path;
use wgpu::naga;

pub(crate) use super::events::wgsl_for_tests as event_wgsl;

/// Parses and validates with no optional capability. `.ci/tint` sets `BANDITALLOC_WGSL_DIR` to get
/// a copy of each shader that comes through here.
pub(crate) fn parse(source: &str) -> naga::Module {
    if let Some(folder) = std::env::var_os("BANDITALLOC_WGSL_DIR") {
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(source);
        std::fs::write(Path::new(&folder).join(format!("{hash:x}.wgsl")), source).unwrap();
    }
    use naga::valid::{Capabilities, ValidationFlags, Validator};
    let module = naga::front::wgsl::parse_str(source)
        .unwrap_or_else(|error| panic!("{}", error.emit_to_string(source)));
    Validator::new(ValidationFlags::all(), Capabilities::empty())
        .validate(&module)
        .unwrap_or_else(|error| panic!("{}", error.emit_to_string(source)));
    module
}

/// The size of a struct, and the name and offset of each member.
pub(crate) fn wgsl_layout<'a>(
    module: &'a naga::Module,
    name: &str,
) -> (usize, Vec<(&'a str, usize)>) {
    let mut types = module.types.iter().map(|(_, ty)| ty);
    let found = types.find(|ty| ty.name.as_deref() == Some(name));
    let Some(naga::TypeInner::Struct { members, span }) = found.map(|ty| &ty.inner) else {
        panic!("the shader has no struct {name}");
    };
    let place =
        |member: &'a naga::StructMember| (member.name.as_deref().unwrap(), member.offset as usize);
    (*span as usize, members.iter().map(place).collect())
}

macro_rules! assert_same_layout {
    ($module:expr, $name:literal, $rust:ty { $($field:ident),+ }) => {
        let fields = vec![$((stringify!($field), std::mem::offset_of!($rust, $field))),+];
        let wgsl = $crate::gpu::layout_check::wgsl_layout($module, $name);
        assert_eq!(wgsl, (size_of::<$rust>(), fields));
    };
}
pub(super) use assert_same_layout;
