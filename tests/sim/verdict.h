/* How a simulation ends when it finds a fault: at once, saying how to see it again. */
#ifndef TESTS_SIM_VERDICT_H
#define TESTS_SIM_VERDICT_H

#include <stdbool.h>

/* Names what is being run. It is printed if the program aborts, by an assertion too. */
void verdict_context(const char *format, ...) __attribute__((format(printf, 1, 2)));
_Noreturn void verdict_fail(const char *format, ...) __attribute__((format(printf, 1, 2)));

#define REQUIRE(condition, ...) ((condition) ? (void)0 : verdict_fail(__VA_ARGS__))

/* Whether every call, crash and report of the engine is printed. */
extern bool verdict_tracing;

#define TRACE(...) (verdict_tracing ? (void)printf(__VA_ARGS__) : (void)0)

#endif
