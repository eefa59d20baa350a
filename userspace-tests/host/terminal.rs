//! The interactive shell, as seen on a terminal's screen.

use nix::sys::signal::{Signal, kill};

use crate::machine::{Machine, eventually};
use crate::pty::Pty;

fn at_prompt(machine: &Machine) -> Pty {
    let mut pty = Pty::start(machine.command(&[]));
    pty.expect("nova:/$");
    assert_ne!(pty.settings(), pty.original);
    pty
}

#[test]
fn lines_are_edited_recalled_and_completed() {
    let machine = Machine::new();
    let mut pty = at_prompt(&machine);
    pty.press("cho héllp\x7fo\x01e\r");
    pty.expect("nova:/$ echo héllo\nhéllo\nnova:/$");
    pty.press("\x1b[A again\r");
    pty.expect("héllo again\nnova:/$");
    pty.press("mkd\t'my dir'\r");
    pty.expect("mkdir 'my dir'\nnova:/$");
    pty.press("cd m\t\r");
    pty.expect("nova:/$ cd 'my dir/'\nnova:'/my dir'$");
    pty.press("cd; echo -n 'open\r");
    pty.expect("'open\n>");
    pty.press("line'\r");
    pty.expect("> line'\nopen\nline\nnova:/$");
    pty.press("false\r");
    pty.expect("false\nnova:/$");
    pty.press("\x04");
    pty.expect("[status 1]");
    assert_eq!(pty.settings(), pty.original);
}

#[test]
fn ctrl_c_and_ctrl_d_end_a_command_and_not_the_shell() {
    let machine = Machine::new();
    let mut pty = at_prompt(&machine);
    pty.press("half a line");
    pty.expect("half a line");
    pty.press("\x03");
    pty.expect("half a line^C\nnova:/$");
    for waiting in ["sleep 999", "cat"] {
        pty.press(&format!("echo go; {waiting}; echo never\r"));
        pty.expect("\ngo");
        pty.press("\x03");
        pty.expect("go\n^C\nnova:/$");
        pty.press("echo $?\r");
        pty.expect("\n130\nnova:/$");
    }
    pty.press("echo go; cat > f; cat f\r");
    pty.expect("\ngo");
    pty.press("typed\r\x04");
    pty.expect("go\ntyped\ntyped\nnova:/$");
    pty.press("exit 3\r");
    pty.expect("[status 3]");
}

#[test]
fn an_early_ctrl_d_is_kept_after_an_interrupted_read() {
    let machine = Machine::new();
    let mut pty = at_prompt(&machine);
    pty.press("echo go; cat\r");
    pty.expect("\ngo");
    pty.press("line\r");
    pty.expect("line\nline");
    pty.press("\x03");
    pty.expect("^C\nnova:/$");
    pty.press("echo again; sleep 1; cat; echo ended\r");
    pty.expect("\nagain");
    pty.press("\x04");
    pty.expect("again\nended\nnova:/$");
}

#[test]
fn names_cannot_steer_the_terminal() {
    let machine = Machine::new();
    let script = r"touch $'a\e[2J' 'b c' $'d\n\xff' é; ln -s $'\r' l; ls; readlink l; cat $'\e'";
    let screen = Pty::start(machine.command(&["-c", script])).expect("[status 1]");
    let expected = r"$'a\x1b[2J'  'b c'  $'d\n\xff'  l  é
$'\r'
cat: $'\x1b': No such file or directory";
    assert!(screen.contains(expected), "{screen}");
}

#[test]
fn the_terminal_is_restored_however_the_runner_ends() {
    let machine = Machine::new();
    for signal in [Signal::SIGTERM, Signal::SIGQUIT, Signal::SIGKILL] {
        let mut pty = at_prompt(&machine);
        kill(pty.runner(), signal).unwrap();
        pty.expect(&format!("[status {}]", 128 + signal as i32));
        eventually("the terminal is restored", || {
            pty.settings() == pty.original
        });
        eventually("the lock goes", || {
            nova::Image::open(machine.image()).is_ok()
        });
    }
}

#[test]
fn a_suspended_runner_gives_the_terminal_back() {
    let machine = Machine::new();
    let mut pty = at_prompt(&machine);
    pty.press("\x1a");
    eventually("the terminal is restored", || {
        pty.settings() == pty.original
    });
    eventually("the terminal is raw again", || {
        kill(pty.runner(), Signal::SIGCONT).unwrap();
        pty.settings() != pty.original
    });
    pty.press("echo back\r");
    pty.expect("\nback\nnova:/$");
}
