/* The keeper: the process between `lapsefs run` and its command.
 *
 * 1. Every process that the command starts stays the keeper's descendant, so the keeper can end
 *    them all, even after `lapsefs run` has died of SIGKILL.
 * 2. It blocks every signal, and passes on those that its parent orders. The command gets the
 *    terminal's signals directly, or from the keeper if it has left their process group.
 * 3. It ends as the command ended, and stops and continues its parent as the command does. The
 *    parent keeps SIGTSTP blocked until KEEPER_STOP_SIGNAL comes: a shell that saw it stop first
 *    would lose what is typed next to a command that is still reading.
 * 4. If the command succeeds and leaves descendants, it sends KEEPER_LINGER_SIGNAL, and stays until
 *    they have exited or its parent releases it.
 */
#ifndef CLI_RUN_PROCESS_KEEPER_H
#define CLI_RUN_PROCESS_KEEPER_H

#include <signal.h>
#include <stdbool.h>

#define KEEPER_STOP_SIGNAL SIGURG /* harmless if it is left pending */
#define KEEPER_LINGER_SIGNAL (SIGRTMIN + 1)

/* What this process inherited, and the command must inherit too. */
struct inherited_signals {
    sigset_t mask;
    struct sigaction child_action;
};

/* Turns a forked child of `parent`, with all signals blocked, into the keeper of `argv`. */
_Noreturn void keeper_main(pid_t parent, char **argv, const struct inherited_signals *inherited);

/* Orders the keeper to send the command a signal. If the signal is fatal to the run, the command
 * has a few seconds to exit, and then it and all its descendants are killed. */
void keeper_forward(pid_t keeper, int signal_number);

/* Orders a keeper that lingers to exit, and to leave its descendants running. */
void keeper_release(pid_t keeper);

bool keeper_is_fatal(int signal_number);

/* Ends this process as the process with this status from wait(2) ended. */
_Noreturn void keeper_end_as(int wait_status);

#endif
