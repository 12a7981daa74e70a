//! The learned evaluation.

use banditalloc::gpu::wgpu::Device;
use banditalloc::mcts::{Color, Config, Engine, Limit, Position, train};

pub fn training_repeats_itself_and_fits_the_shipped_file() {
    let mut games = 0;
    let weights = train(50, 1, || games += 1);
    assert_eq!(games, 50);
    assert!(weights == train(50, 1, || {}) && weights != train(50, 2, || {}));
    let shipped = include_bytes!("../../shaders/mcts/weights.bin");
    assert_eq!(weights.len(), shipped.len());
}

/// This fails if the shader reads the weights in another way than the trainer wrote them.
pub fn few_playouts_beat_many_random_ones(device: &Device) {
    const GAMES: u32 = 8;
    let config = Config::default().capacity(50_000);
    let players = [
        (Engine::gpu(device, config).unwrap(), 200),
        (Engine::cpu(config).unwrap(), 600),
    ];
    let mut wins = 0;
    for color in [Color::Black, Color::White].repeat(GAMES as usize / 2) {
        let mut position = Position::START;
        while !position.is_over() {
            let (engine, playouts) = &players[usize::from(position.turn() != color)];
            engine.set_position(position).unwrap();
            let report = engine.search(Limit::Playouts(*playouts)).unwrap();
            position = position.play(report.best().unwrap()).unwrap();
        }
        wins += u32::from(
            position.discs(color).count_ones() > position.discs(color.other()).count_ones(),
        );
    }
    assert!(wins >= GAMES - 2, "{wins} wins");
}
