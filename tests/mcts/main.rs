//! The Othello engine and its example. With no adapter the tests that need one are ignored, or
//! fail if `BANDITALLOC_REQUIRE_GPU=1`.

mod commands;
mod games;
mod learning;
mod naive;
mod obf;
mod proofs;
mod protocol;
mod rules;
mod searches;
#[path = "../gpu/support.rs"]
#[allow(dead_code, reason = "the other test binary uses the rest")]
mod support;

// The example's commands, which find each other and `Outcome` at the root of the crate.
#[path = "../../examples/othello/analyze.rs"]
mod analyze;
#[path = "../../examples/othello/cli.rs"]
#[allow(dead_code, reason = "the example's `main` uses the rest")]
mod cli;
#[path = "../../examples/othello/contest.rs"]
mod contest;
#[path = "../../examples/othello/gtp.rs"]
mod gtp;
#[path = "../../examples/othello/play.rs"]
mod play;
#[path = "../../examples/othello/rival.rs"]
mod rival;
#[path = "../../examples/othello/selfplay.rs"]
mod selfplay;

use banditalloc::gpu::{self, wgpu::Device};
use banditalloc::mcts::{Config, Engine, Limit};
use libtest_mimic::{Arguments, Failed, Trial};
use std::process::{Command, ExitCode};

#[global_allocator]
static GLOBAL: banditalloc::BanditAlloc = banditalloc::BanditAlloc;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;
type NewEngine<'a> = &'a dyn Fn(Config) -> Engine;

macro_rules! named {
    ($kind:ty; $($test:path),+ $(,)?) => { [$((stringify!($test), $test as $kind)),+] };
}

fn main() -> ExitCode {
    if let [_, flag, manner] = &std::env::args().collect::<Vec<_>>()[..]
        && flag == protocol::AS_ENGINE
    {
        return protocol::act_as_an_engine(manner);
    }
    let anywhere = named![fn();
        rules::cpu_moves_and_flips_equal_the_naive_model,
        rules::cpu_perft,
        rules::positions_and_moves_survive_as_text,
        obf::every_spelling_reads_like_the_clean_file,
        obf::a_bad_line_gets_its_number_and_cause,
        obf::results_are_judged_only_where_the_scores_tell,
        commands::one_limit_is_taken_from_anywhere_on_the_line,
        commands::a_person_gets_another_try,
        commands::a_person_can_finish_a_game,
        commands::selfplay_describes_every_move,
        commands::analyze_prints_json_and_counts_kept_results,
        commands::a_match_reports_its_interval,
        learning::training_repeats_itself_and_fits_the_shipped_file,
        protocol::commands_get_their_answers,
        protocol::passes_may_be_sent_or_left_out,
        protocol::a_clock_cuts_a_search_short,
        protocol::a_match_is_played_against_a_program,
        protocol::a_faulty_program_is_named_with_its_fault,
    ];
    let on_a_device = named![fn(&Device);
        rules::gpu_moves_and_flips_equal_the_naive_model,
        rules::gpu_perft,
        proofs::every_proof_equals_the_exact_result,
        proofs::the_finish_is_exact_on_any_board,
        proofs::a_proven_result_is_played_out,
        proofs::solved_subtrees_make_room_during_a_search,
        learning::few_playouts_beat_many_random_ones,
        games::a_small_pool_reaches_each_pressure_branch,
        searches::impossible_capacities_are_refused,
        games::recycling_spares_what_is_valuable,
        games::freed_nodes_come_back_before_any_pressure,
        games::descents_of_a_batch_claim_different_moves,
        games::a_full_pool_has_room_for_any_new_root,
    ];
    let on_both_engines = named![fn(NewEngine<'_>);
        games::the_tree_is_sound_after_every_move,
        games::the_smallest_pool_plays_a_whole_game,
        searches::endgames_keep_their_exact_result,
        searches::passes_and_finished_games,
        searches::limits_are_met_and_bad_input_changes_nothing,
        searches::threads_share_and_halt_an_engine,
    ];

    let absent = gpu::request_device().err();
    let ignored = absent.inspect(|cause| eprintln!("The GPU tests cannot run: {cause}"));
    let ignored =
        ignored.is_some() && std::env::var("BANDITALLOC_REQUIRE_GPU").as_deref() != Ok("1");
    let mut trials = vec![Trial::test("fallback", fallback)];
    trials.extend(anywhere.map(|(name, test)| plain(name.into(), test)));
    trials.extend(on_a_device.map(|(name, test)| with_device(name.into(), ignored, test)));
    for (name, test) in on_both_engines {
        let on_cpu = move || test(&|config| Engine::cpu(config).unwrap());
        let on_gpu = move |device: &Device| test(&|config| Engine::gpu(device, config).unwrap());
        trials.push(plain(format!("{name}::cpu"), on_cpu));
        trials.push(with_device(format!("{name}::gpu"), ignored, on_gpu));
    }
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}

fn plain(name: String, test: impl FnOnce() + Send + 'static) -> Trial {
    Trial::test(name, move || {
        test();
        Ok(())
    })
}

fn with_device(name: String, ignored: bool, test: impl FnOnce(&Device) + Send + 'static) -> Trial {
    let run = move || {
        let (device, _queue) = gpu::request_device().unwrap();
        test(&device);
    };
    plain(name, run).with_ignored_flag(ignored)
}

/// Runs itself again on a backend that is not compiled in, where there is no adapter.
fn fallback() -> Result<(), Failed> {
    if std::env::var("WGPU_BACKEND").as_deref() == Ok("noop") {
        let engine = Engine::new(Config::default())?;
        let notice = engine.notice().ok_or("there is no notice")?;
        assert!(notice.contains("CPU engine") && notice.contains("mesa-vulkan-drivers"));
        assert!(engine.search(Limit::Playouts(100))?.best().is_some());
        return Ok(());
    }
    let mut child = Command::new(std::env::current_exe()?);
    let child = child
        .args(["--exact", "fallback"])
        .env("WGPU_BACKEND", "noop");
    let report = String::from_utf8(child.output()?.stdout)?;
    assert!(report.contains("1 passed; 0 failed"), "{report}");
    Ok(())
}
