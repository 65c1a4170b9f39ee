/* Printing names, which may hold any bytes, for readers that cannot take them all. */
#ifndef BASE_QUOTE_H
#define BASE_QUOTE_H

#include <stdbool.h>
#include <stdio.h>

/* As it is if it is printable UTF-8, and otherwise as a C string: no name can forge a line or
 * drive a terminal. */
void quote_for_people(FILE *out, const char *text);

/* The same, but a space makes it a C string too. */
void quote_word(FILE *out, const char *text);

/* A line of a file, with no quotes: only what could drive a terminal is escaped. A newline or a NUL
 * follows its `size` bytes. */
void quote_line(FILE *out, const char *bytes, size_t size);

bool quote_is_utf8(const char *text);

/* In these two, a byte that is not UTF-8 becomes U+FFFD. */
void quote_json(FILE *out, const char *text);
void quote_prometheus(FILE *out, const char *text);

#endif
