@compute @workgroup_size(CLASSES)
fn main(@builtin(local_invocation_index) size_class: u32) {
    _ = arrayLength(&heap_data);
    let list = &books.lists[size_class];
    atomicMin(&(*list).pop, (*list).end);
    (*list).end = atomicLoad(&(*list).push);
}
