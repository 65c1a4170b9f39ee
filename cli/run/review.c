#include "cli/run/review.h"

#include "base/quote.h"
#include "cli/diff/patch.h"
#include "cli/diff/summary.h"

#include <ctype.h>
#include <errno.h>
#include <stdbool.h>
#include <stdlib.h>
#include <strings.h>
#include <unistd.h>

#define TERMINAL "/dev/tty"

enum {
    ANSWER_BYTES = sizeof("yes") + 1
};

static int flush(FILE *out, struct error *error)
{
    if (fflush(out) != 0 || ferror(out))
        return error_system(error, errno ? -errno : -EIO, "cannot print the changes");
    return 0;
}

static int list(FILE *out, struct lapsefs_txn *txn, size_t *count, struct error *error)
{
    struct lapsefs_change *changes;
    int result = lapsefs_changes(txn, &changes, count);
    if (result < 0)
        return error_system(error, result, "cannot list the changes");
    for (size_t i = 0; i < *count; i++) {
        (void)fprintf(out, "%c ", changes[i].kind);
        quote_for_people(out, changes[i].path);
        (void)fputc('\n', out);
    }
    free(changes);
    return flush(out, error);
}

bool review_has_terminal(bool confirming)
{
    FILE *terminal = confirming ? fopen(TERMINAL, "r+e") : NULL;
    if (terminal)
        (void)fclose(terminal);
    return confirming ? terminal != NULL : isatty(STDOUT_FILENO);
}

/* The empty line sets it apart from the command's own output. */
static int summarize(FILE *out, const struct diff *diff, bool folded, struct error *error)
{
    (void)fputc('\n', out);
    summary_print(out, diff, folded);
    return flush(out, error);
}

int review_list(struct lapsefs_txn *txn, const struct diff *diff, struct error *error)
{
    size_t count;
    return diff && isatty(STDOUT_FILENO) ? summarize(stdout, diff, true, error)
                                         : list(stdout, txn, &count, error);
}

/* Reads a byte at a time, to leave the lines after this one for their own readers. */
static void ask(FILE *out, int answer_fd, size_t count, char answer[ANSWER_BYTES])
{
    (void)fprintf(out, "Commit %zu change%s? [y/N] ", count, count == 1 ? "" : "s");
    (void)fflush(out);
    size_t length = 0;
    char byte = '\0';
    while (read(answer_fd, &byte, 1) == 1 && byte != '\n')
        if (!isspace((unsigned char)byte) && length + 1 < ANSWER_BYTES)
            answer[length++] = byte;
    answer[length] = '\0';
    if (byte != '\n' || !isatty(answer_fd))
        (void)fputc('\n', out);
}

static bool is_yes(const char *answer)
{
    return strcasecmp(answer, "y") == 0 || strcasecmp(answer, "yes") == 0;
}

static int confirm_summary(FILE *terminal, const struct diff *diff, struct error *error)
{
    int result = summarize(terminal, diff, true, error);
    while (result == 0) {
        char answer[ANSWER_BYTES];
        (void)fputs("Answer d to see the diff, or l to list every change.\n", terminal);
        ask(terminal, fileno(terminal), summary_count(diff), answer);
        if (strcasecmp(answer, "d") == 0)
            result = patch_show(terminal, diff, error);
        else if (strcasecmp(answer, "l") == 0)
            result = summarize(terminal, diff, false, error);
        else
            return is_yes(answer);
    }
    return result;
}

static int confirm_listing(FILE *terminal, struct lapsefs_txn *txn, struct error *error)
{
    size_t count = 0;
    const int result = list(terminal ? terminal : stdout, txn, &count, error);
    if (result < 0 || count == 0)
        return result < 0 ? result : 1;
    char answer[ANSWER_BYTES];
    ask(terminal ? terminal : stderr, terminal ? fileno(terminal) : STDIN_FILENO, count, answer);
    return is_yes(answer);
}

/* Only the daemon's listing can say that there is nothing to ask about. */
int review_confirm(struct lapsefs_txn *txn, const struct diff *diff, struct error *error)
{
    FILE *terminal = fopen(TERMINAL, "r+e");
    const int result = terminal && diff && diff->count > 0 ? confirm_summary(terminal, diff, error)
                                                           : confirm_listing(terminal, txn, error);
    if (terminal)
        (void)fclose(terminal);
    return result;
}
