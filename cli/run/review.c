#include "cli/run/review.h"

#include "base/quote.h"

#include <ctype.h>
#include <errno.h>
#include <stdbool.h>
#include <stdlib.h>
#include <strings.h>
#include <unistd.h>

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
    if (fflush(out) != 0 || ferror(out))
        return error_system(error, -errno, "cannot print the changes");
    return 0;
}

int review_list(struct lapsefs_txn *txn, struct error *error)
{
    size_t count;
    return list(stdout, txn, &count, error);
}

/* Reads a byte at a time, to leave the lines after this one for their own readers. */
static bool ask(FILE *out, int answer_fd, size_t count)
{
    (void)fprintf(out, "Commit %zu change%s? [y/N] ", count, count == 1 ? "" : "s");
    (void)fflush(out);
    char answer[sizeof("yes") + 1] = "";
    size_t length = 0;
    char byte = '\0';
    while (read(answer_fd, &byte, 1) == 1 && byte != '\n')
        if (!isspace((unsigned char)byte) && length + 1 < sizeof(answer))
            answer[length++] = byte;
    if (byte != '\n' || !isatty(answer_fd))
        (void)fputc('\n', out);
    return strcasecmp(answer, "y") == 0 || strcasecmp(answer, "yes") == 0;
}

int review_confirm(struct lapsefs_txn *txn, struct error *error)
{
    FILE *terminal = fopen("/dev/tty", "r+e");
    size_t count;
    int result = list(terminal ? terminal : stdout, txn, &count, error);
    if (result == 0 && count == 0)
        result = 1;
    else if (result == 0)
        result =
            terminal ? ask(terminal, fileno(terminal), count) : ask(stderr, STDIN_FILENO, count);
    if (terminal)
        (void)fclose(terminal);
    return result;
}
