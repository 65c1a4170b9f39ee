/* Which lines differ between two texts, by Myers's greedy algorithm.
 *
 * The edit is the shortest one if it takes at most LINES_SEARCH_MAX lines. Beyond that the search
 * settles for the path that has got furthest and starts again from its end, so the time stays in
 * proportion to the length of the texts.
 *
 * libgit2 could do this, but would load its TLS, SSH and Kerberos libraries into every run.
 */
#ifndef CLI_DIFF_LINES_H
#define CLI_DIFF_LINES_H

#include "base/buffer.h"

#include <stdbool.h>

enum {
    LINES_SEARCH_MAX = 1024
};

struct text_line {
    uint32_t start;
    uint32_t size : 31;   /* with its newline, which only the last can lack */
    uint32_t changed : 1; /* the other text has no line that stands for it */
};

struct text {
    const char *bytes;
    struct text_line *lines;
    int32_t count;
};

/* The bytes, fewer than 2^30, stay the caller's. Free the text whatever the result. */
int lines_split(const struct buffer *bytes, struct text *text);
void lines_free(struct text *text);

/* Marks the changed lines of both. It fails only for lack of memory. */
int lines_compare(const struct text *before, const struct text *after);

#endif
