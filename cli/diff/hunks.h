/* The body of one file's patch, in git's two forms. These fail only for lack of memory. */
#ifndef CLI_DIFF_HUNKS_H
#define CLI_DIFF_HUNKS_H

#include "base/buffer.h"

#include <stdbool.h>
#include <stdio.h>

/* Unified hunks. Each text has a NUL beyond its size. For a terminal, control characters are
 * escaped. */
int hunks_print_text(FILE *out, const struct buffer *before, const struct buffer *after,
                     bool for_terminal);

/* Both versions whole, so that the patch can be reversed. */
int hunks_print_binary(FILE *out, const struct buffer *before, const struct buffer *after);

#endif
