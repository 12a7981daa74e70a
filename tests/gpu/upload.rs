//! The per-frame upload ring.

use crate::support::{Kernel, bind, storage, submit, wait, words};
use banditalloc::gpu::wgpu::{BindGroupEntry, Buffer, BufferUsages, CommandEncoder, Device};
use banditalloc::gpu::{Error, Upload, UploadRing};
use std::collections::VecDeque;
use std::thread;
use std::time::Duration;

crate::tests![
    frames_keep_their_data_until_they_have_run,
    shaders_read_uploads_while_the_ring_turns_over,
    a_full_ring_waits_for_a_submission_but_not_for_ever,
    a_flush_serves_a_submission_within_a_frame,
    a_frame_that_cannot_fit_names_a_size_that_works,
    misuse_is_an_error,
    a_destroyed_device_causes_no_hang,
];

fn encoder(device: &Device) -> CommandEncoder {
    device.create_command_encoder(&Default::default())
}

/// Records a copy of the upload into a new buffer.
fn copy(device: &Device, ring: &UploadRing, from: Upload, encoder: &mut CommandEncoder) -> Buffer {
    let target = storage(device, from.size());
    encoder.copy_buffer_to_buffer(ring.buffer(), from.offset(), &target, 0, from.size());
    target
}

fn refused_size<T: std::fmt::Debug>(outcome: Result<T, Error>) -> u64 {
    match outcome {
        Err(Error::OutOfRange { value, .. }) => value,
        other => panic!("{other:?}"),
    }
}

/// Frames are submitted as late as the ring allows and in any order, and some never are. Writes
/// go ahead of a submission's commands, so space that was reused early would show in the copies.
fn frames_keep_their_data_until_they_have_run(device: &Device) {
    let mut rng = fastrand::Rng::with_seed(1);
    let storage_unit = device.limits().min_storage_buffer_offset_alignment.into();
    for (usage, unit, capacity) in [
        (BufferUsages::VERTEX, 4, 3000),
        (BufferUsages::STORAGE, storage_unit, 32 * storage_unit),
    ] {
        let mut ring = UploadRing::new(device, usage, capacity).unwrap();
        let (mut held, mut copies) = (VecDeque::<CommandEncoder>::new(), Vec::new());
        let (mut last_offset, mut wraps, mut refusals) = (0, 0, 0);
        for _ in 0..100 {
            let (mut commands, is_dropped) = (encoder(device), rng.u8(..8) == 0);
            for _ in 0..rng.usize(..5) {
                let mut data = vec![0; rng.usize(1..400)];
                rng.fill(&mut data);
                let stride = [1, 12, 20, 64][rng.usize(..4)];
                let upload = loop {
                    if let Some(upload) = ring.try_upload_strided(&data, stride).unwrap() {
                        break upload;
                    }
                    refusals += 1;
                    let next = held.remove(rng.usize(..2)).or_else(|| held.pop_front());
                    device.queue().submit([next.unwrap().finish()]);
                    wait(device);
                };
                assert_eq!((upload.offset() % stride, upload.offset() % unit), (0, 0));
                wraps += u32::from(upload.offset() < last_offset);
                last_offset = upload.offset();
                let target = copy(device, &ring, upload, &mut commands);
                data.resize(data.len().next_multiple_of(4), 0);
                copies.extend((!is_dropped).then_some((target, data)));
            }
            ring.end_frame(&commands).unwrap();
            held.extend((!is_dropped).then_some(commands));
        }
        (device.queue()).submit(held.into_iter().map(CommandEncoder::finish));
        for (target, data) in copies {
            assert_eq!(bytemuck::cast_slice::<_, u8>(&words(device, &target)), data);
        }
        assert!(wraps > 5 && refusals > 20, "{wraps}, {refusals}");
        ring.used();
        wait(device);
        assert_eq!(ring.used(), 0);
    }
}

fn shaders_read_uploads_while_the_ring_turns_over(device: &Device) {
    const SOURCE: &str = "
        @group(0) @binding(0) var<uniform> frame: u32;
        @group(0) @binding(1) var<storage> items: array<u32>;
        @group(0) @binding(2) var<storage, read_write> sums: array<u32>;
        @compute @workgroup_size(1) fn main() {
            for (var i = 0u; i < arrayLength(&items); i++) { sums[frame] += items[i]; }
        }";
    let usage = BufferUsages::UNIFORM | BufferUsages::STORAGE;
    let mut ring = UploadRing::new(device, usage, 2048).unwrap();
    let sums = storage(device, 4 * 30);
    let items = |frame: u32| Vec::from_iter(frame..6 * frame + 1);
    for frame in 0..30 {
        let uploads = [&[frame][..], &items(frame)].map(|data| ring.upload(data).unwrap());
        let [first, second] = [0, 1].map(|binding| BindGroupEntry {
            binding,
            resource: ring.binding(uploads[binding as usize]).unwrap(),
        });
        let kernel = Kernel::new(device, SOURCE, &[first, second, bind(2, &sums)]);
        submit(device, |commands| {
            kernel.record(commands, 1);
            ring.end_frame(commands).unwrap();
        });
    }
    let expected = Vec::from_iter((0..30).map(|frame| items(frame).iter().sum::<u32>()));
    assert_eq!(words(device, &sums), expected);
}

fn a_full_ring_waits_for_a_submission_but_not_for_ever(device: &Device) {
    let mut ring = UploadRing::new(device, BufferUsages::VERTEX, 64).unwrap();
    let (old, mut reader) = (ring.upload(&[1_u32; 16]).unwrap(), encoder(device));
    let target = copy(device, &ring, old, &mut reader);
    ring.end_frame(&reader).unwrap();

    // Other work finishing does not count.
    submit(device, |_| {});
    wait(device);
    assert_eq!(ring.try_upload(&[2_u32]), Ok(None));
    let refusal = ring.upload(&[2_u32]).unwrap_err().to_string();
    assert!(refusal.contains("not submitted"), "{refusal}");

    thread::scope(|threads| {
        threads.spawn(|| {
            thread::sleep(Duration::from_millis(20));
            device.queue().submit([reader.finish()]);
        });
        ring.upload(&[2_u32; 16]).unwrap();
        ring.end_frame(&encoder(device)).unwrap();
    });
    assert_eq!(words(device, &target), [1; 16]);
    // That last encoder was dropped, which must not strand its frame.
    ring.upload(&[3_u32; 16]).unwrap();
}

fn a_flush_serves_a_submission_within_a_frame(device: &Device) {
    let mut ring = UploadRing::new(device, BufferUsages::empty(), 8).unwrap();
    for value in [1_u32, 2] {
        let (upload, mut commands) = (ring.upload(&[value]).unwrap(), encoder(device));
        let target = copy(device, &ring, upload, &mut commands);
        ring.flush().unwrap();
        device.queue().submit([commands.finish()]);
        assert_eq!(words(device, &target), [value]);
    }
    assert_eq!(words(device, ring.buffer()), [1, 2]);
    assert_eq!(ring.used(), 8);
}

fn a_frame_that_cannot_fit_names_a_size_that_works(device: &Device) {
    let run = |capacity, frames: &[Vec<(usize, u64)>]| {
        let mut ring = UploadRing::new(device, BufferUsages::VERTEX, capacity)?;
        for frame in frames {
            for &(size, stride) in frame {
                ring.upload_strided(&vec![0_u8; size], stride)?;
            }
            ring.end_frame(&encoder(device))?;
        }
        Ok(())
    };
    assert_eq!(run(100, &[vec![(4, 1)], vec![(100, 12)]]), Ok(()));
    assert_eq!(refused_size(run(100, &[vec![(101, 1)]])), 104);
    assert_eq!(refused_size(run(100, &[vec![(60, 1), (60, 1)]])), 120);

    // These frames' bytes fit, so only a wrap or a stride can be in the way.
    let (mut rng, mut refusals) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..100 {
        let mut upload = || (4 * rng.usize(1..=12), [1, 12, 20][rng.usize(..3)]);
        let frames = [vec![upload()], vec![upload(), upload()]];
        if let refusal @ Err(_) = run(96, &frames) {
            refusals += 1;
            assert_eq!(run(refused_size(refusal), &frames), Ok(()), "{frames:?}");
        }
    }
    assert!(refusals > 3, "{refusals}");
}

fn misuse_is_an_error(device: &Device) {
    let new = |usage, capacity| UploadRing::new(device, usage, capacity);
    for capacity in [0, device.limits().max_buffer_size + 1, u64::MAX] {
        assert_eq!(refused_size(new(BufferUsages::INDEX, capacity)), capacity);
    }
    assert!(new(BufferUsages::MAP_WRITE, 64).is_err());
    assert!(new(BufferUsages::BLAS_INPUT, 64).is_err());

    let [mut ring, other] = [(); 2].map(|()| new(BufferUsages::UNIFORM, 1 << 20).unwrap());
    assert_eq!(refused_size(ring.upload::<u8>(&[])), 0);
    assert_eq!(refused_size(ring.upload(&[(); 3])), 0);
    for stride in [0, (1 << 16) + 1, u64::MAX] {
        assert_eq!(refused_size(ring.upload_strided(&[0], stride)), stride);
    }
    assert_eq!(ring.used(), 0);

    let size = device.limits().max_uniform_buffer_binding_size + 4;
    let upload = ring.upload(&vec![0_u8; size as usize]).unwrap();
    assert_eq!(refused_size(ring.binding(upload)), size);
    assert!(ring.slice(upload).is_ok() && other.slice(upload).is_err());
    ring.end_frame(&encoder(device)).unwrap();
    assert!(ring.slice(upload).is_err());

    ring.upload(&[0]).unwrap();
    ring.buffer().destroy();
    assert!(matches!(ring.flush(), Err(Error::Device(_))));
}

fn a_destroyed_device_causes_no_hang(device: &Device) {
    let mut ring = UploadRing::new(device, BufferUsages::VERTEX, 4).unwrap();
    ring.upload(&[1_u32]).unwrap();
    let unsubmitted = encoder(device);
    ring.end_frame(&unsubmitted).unwrap();
    device.destroy();
    assert!(ring.upload(&[2_u32]).is_err());
}
