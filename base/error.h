/* Errors for people: a negative errno travels as the result, and its explanation beside it. */
#ifndef BASE_ERROR_H
#define BASE_ERROR_H

struct error {
    char text[512];
};

/* Sets the text and returns `code`, so that a failure is one statement. */
int error_set(struct error *error, int code, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* As error_set, followed by ": " and the system's words for the negative errno `code`. */
int error_system(struct error *error, int code, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

#endif
