/* The commands of bench-commit. Each prints one line of JSON, or exits with the reason. */
#ifndef BENCH_COMMIT_COMMANDS_H
#define BENCH_COMMIT_COMMANDS_H

#include "bench/commit/engine.h"

void command_populate(const struct engine *engine, const struct workload *workload);
void command_run(const struct engine *engine, const struct workload *workload);
void command_first(const struct engine *engine, const struct workload *workload);
void command_check(const struct engine *engine, const struct workload *workload);

#endif
