#include "cli/run/locks/loss.h"

#include "base/quote.h"
#include "cli/run/locks/holder.h"
#include "cli/run/process/keeper.h"

#include <assert.h>
#include <errno.h>
#include <string.h>

static void print_file(FILE *out, const struct locks *locks, const struct locked_file *file)
{
    const char *path = file->real.path;
    const size_t length = strlen(locks->options.root);
    const bool below = strncmp(path, locks->options.root, length) == 0 && path[length] == '/';
    quote_for_people(out, below ? path + length + 1 : path);
}

static void print_conflict(FILE *out, const struct locks *locks, const struct loss *loss)
{
    if (*loss->conflict) {
        quote_for_people(out, loss->conflict);
        (void)fputs(": ", out);
    }
    if (loss->cause == LOSS_SPINNING) {
        (void)fputs("conflict with another change, which the command was waiting for", out);
        return;
    }
    (void)fputs("conflict with another change, made before the command got its lock on ", out);
    print_file(out, locks, loss->file);
}

static void print_holder(FILE *out, const struct locks *locks, const struct loss *loss)
{
    static const char *const words[][2] = {
        [LOSS_MAPPED] = {"", " has it locked, and a transaction cannot share a writable mapping "
                             "of it, such as a live WAL index, with a process outside"},
        [LOSS_TIMEOUT] = {"timed out waiting for the lock that ", " holds"},
        [LOSS_DEADLOCK] = {"deadlock with ", ", which has it locked"},
    };
    print_file(out, locks, loss->file);
    (void)fprintf(out, ": %s", words[loss->cause][0]);
    holder_print(out, holder_find(loss->file->real.fd, loss->lock));
    (void)fputs(words[loss->cause][1], out);
}

static void print_error(FILE *out, const struct locks *locks, const struct loss *loss)
{
    if (loss->error == -ENOTTY) {
        (void)fputs("the store's daemon is too old to share file locks with a transaction (mount "
                    "the store again)",
                    out);
    } else if (loss->file) {
        print_file(out, locks, loss->file);
        (void)fprintf(out, ": cannot lock the real file: %s", strerror(-loss->error));
    } else {
        (void)fprintf(out, "cannot follow the command's lock to the real file: %s",
                      strerror(-loss->error));
    }
}

static void print_loss(FILE *out, const struct locks *locks, const struct loss *loss)
{
    if (loss->cause == LOSS_CHANGED || loss->cause == LOSS_SPINNING)
        print_conflict(out, locks, loss);
    else if (loss->cause == LOSS_MOVED)
        (void)fputs("conflict with another change, which moved or removed a file before the "
                    "command could lock it",
                    out);
    else if (loss->cause == LOSS_ERROR)
        print_error(out, locks, loss);
    else
        print_holder(out, locks, loss);
}

void locks_lose(struct locks *locks, struct loss loss)
{
    assert(loss.cause != LOSS_NONE);
    if (locks->loss != LOSS_NONE)
        return;
    locks->loss = loss.cause;
    size_t size;
    FILE *message = open_memstream(&locks->failure, &size);
    if (message) {
        print_loss(message, locks, &loss);
        (void)fclose(message);
    }
    if (locks->keeper != 0)
        keeper_forward(locks->keeper, SIGTERM);
}
