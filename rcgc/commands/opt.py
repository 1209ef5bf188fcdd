"""`rcgc-opt`: `xdsl-opt`, with quartets as input, MLIR's pipeline syntax and statistics."""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import os
import re
import sys
from collections.abc import Iterator, Sequence
from functools import cached_property
from importlib.metadata import version
from itertools import accumulate

from xdsl.dialects.builtin import ModuleOp
from xdsl.universe import Universe
from xdsl.utils.arg_spec import parse_spec
from xdsl.utils.exceptions import ArgSpecParseError
from xdsl.xdsl_opt_main import xDSLOptMain

from rcgc.backends.codegen.line_info import with_line_directives
from rcgc.backends.kernels.store import emitter_for
from rcgc.backends.system.files import write_whole
from rcgc.commands.arguments import (
    KINDS_HELP,
    add_plugin_argument,
    add_register_cap,
    architecture,
    load_plugins,
    within,
)
from rcgc.commands.guard import OneLineParser, one_line, run_guarded
from rcgc.commands.mlir_flags import STATS_FORMATS, joined_pipeline, our_words
from rcgc.commands.pass_list import pass_list
from rcgc.commands.pass_runner import NUMERICS, PassRunner, add_debugging_arguments
from rcgc.dialects.ao import ao_module
from rcgc.dialects.eri.quartets import Quartet
from rcgc.dialects.eri.shells import Shell
from rcgc.dialects.errors import BackendError, Error, InputError, PipelineError
from rcgc.dialects.target import set_target, target_of
from rcgc.dialects.units import alone, units_in
from rcgc.formats.files import LARGEST_INPUT, decode, read_bytes
from rcgc.passes.analyses.counts import Statistics
from rcgc.passes.analyses.shared_memory import USUAL_ARCH
from rcgc.passes.analyses.traffic import FEWEST_REGISTERS, REGISTERS, with_traffic
from rcgc.passes.manager.parsing import parse_passes, passes_for
from rcgc.passes.manager.plugins import load_plugin_ops, plugin_passes
from rcgc.passes.manager.tables import all_pipelines, warn_if_tuned_for_another
from rcgc.workbench.cases import Case
from rcgc.workbench.diagnostics import Diagnostic, Source, has_expectations
from rcgc.workbench.kinds import Kind

_DESCRIPTION = "Run passes on the recurrence dialect."
_SEPARATOR = "// -----"
_CLASS_FLAGS = {
    "--quartet": ("A,B,C,D", "the class (ab|cd), not from a file; may repeat"),
    "--triple": ("A,B,P", "the three-centre class (ab|P)"),
    "--metric": ("P,Q", "the two-centre class (P|Q)"),
}


class RcgcOpt(xDSLOptMain):
    version_format = f"rcgc-opt {version('rcgc')}, on xdsl {{xdsl_version}}"

    def register_all_arguments(self, arg_parser: argparse.ArgumentParser) -> None:
        arg_parser.__class__ = OneLineParser
        arg_parser.prog = "rcgc-opt"
        super().register_all_arguments(arg_parser)
        # Our -p replaces xDSL's, which keeps only the last and lists two hundred passes.
        arg_parser.conflict_handler = arg_parser._optionals.conflict_handler = "resolve"
        add = arg_parser.add_argument
        for flag, (shape, what) in _CLASS_FLAGS.items():
            add(flag, action="append", default=[], metavar=shape, help=f"start from {what}")
        add("--ao", metavar="L,ORDER", help="start from a shell's values and derivatives at points")
        add("--cart", action="store_true", help="with --quartet or --ao: Cartesian shells")
        add(
            "-p",
            "--passes",
            "--pass-pipeline",
            action="append",
            default=[],
            metavar="PIPELINE",
            help="`paper`, `default`, `a,b{x=1}`, `builtin.module(a,b)`, or a tuned table's file; "
            "may repeat, and a pass may be a flag too",
        )
        add("--list-passes", action="store_true", help="describe every pass and its options")
        add("--kind", help=f"with --quartet: start from this kind alone, {KINDS_HELP}")
        add(
            "--arch",
            action="append",
            default=[],
            type=architecture,
            help="plan for CUDA, on this GPU; may repeat (default with -t cuda: sm_80)",
        )
        add_register_cap(arg_parser)
        add("-g", action="store_true", help="with -o FILE: tie the code to its IR, in FILE.mlir")
        add("--stats", choices=STATS_FORMATS, help="print counts; IR or code then needs -o")
        add(
            "--registers",
            type=within(int, FEWEST_REGISTERS, 1e6),
            metavar="K",
            help="for the traffic in --stats (default: {c}, for CUDA {cuda})".format(**REGISTERS),
        )
        add_plugin_argument(arg_parser)
        add_debugging_arguments(arg_parser)

    def setup_pipeline(self) -> None:
        target, is_for_gpu = (
            parse_spec(self.args.target).name,
            self.args.arch or self.args.max_registers,
        )
        if is_for_gpu and target == "c":
            raise InputError("--arch and --max-registers are a GPU's, so they cannot go with -t c")
        self._emits_code = target in ("c", "cuda")
        if self.args.g and (not self._emits_code or self.args.output_file in (None, "-")):
            raise InputError("-g needs -t c or -t cuda, and -o FILE, beside which it saves the IR")
        if self.args.g and self.args.split_input_file:
            raise InputError("-g ties one file of code to one of IR, so it cannot split the input")
        self._names_a_target = self._emits_code or bool(is_for_gpu)
        self.backend = "cuda" if target == "cuda" or is_for_gpu else "c"
        self.archs = list(dict.fromkeys(self.args.arch)) or [""]
        self._arch: str = self.archs[0]
        self.errors: list[str] = []
        self._side_files: dict[str, str] = {}
        self.args.passes = joined_pipeline(self.args.passes)
        for arch in self.archs:
            warn_if_tuned_for_another(self.args.passes, self.backend, arch)
        for pipeline in all_pipelines(self.args.passes, self.backend):
            parse_passes(pipeline, self.backend)
        load_plugin_ops(self.ctx)

    @cached_property
    def _chunks(self) -> list[tuple[str, int]]:
        """Each part of the input, and the number of lines before it."""
        if self.args.input_file not in (None, "-"):
            content = read_bytes(self.args.input_file)
        elif sys.stdin is None or sys.stdin.isatty():
            raise InputError("give --quartet, an input file, or IR on standard input")
        elif len(content := sys.stdin.buffer.read(LARGEST_INPUT + 1)) > LARGEST_INPUT:
            raise InputError(f"the input is larger than the limit of {LARGEST_INPUT >> 20} MB")
        text = decode(content).replace("\r\n", "\n")
        chunks = text.split(_SEPARATOR) if self.args.split_input_file else [text]
        offsets = accumulate((chunk.count("\n") for chunk in chunks), initial=0)
        return list(zip(chunks, offsets, strict=False))

    @property
    def _prints_only_counts(self) -> bool:
        return bool(self.args.stats and self.args.output_file is None)

    def _process(self, module: ModuleOp) -> str:
        if self._names_a_target:
            set_target(module, self.backend, self._arch, self.args.max_registers)
        passes = passes_for(module, self.args.passes, target_of(module).name)
        has_one_unit = len(units_in(module)) == 1
        # Only several kernels, or IR that is printed as the pipeline left it, need a copy.
        is_finished = has_one_unit and (self._emits_code or self._prints_only_counts)
        self._runner.run(passes, module, is_finished)
        if self.args.stats:
            self._print_statistics(module, is_finished)
        if self._prints_only_counts:
            return ""
        if self.args.g:
            return self._code_with_lines(module)
        try:
            return self.output_resulting_program(module)
        except (PipelineError, BackendError, OSError, MemoryError):
            raise
        except Exception as error:
            # xDSL's own targets fail in many ways on ops that they do not know.
            cause = str(error).strip()[:300] or type(error).__name__
            raise PipelineError(f"-t {self.args.target} failed: {cause}") from error

    def _code_with_lines(self, module: ModuleOp) -> str:
        source = emitter_for(self.backend)(module, with_lines=True)
        path = os.path.abspath(self.args.output_file)
        self._side_files[f"{path}.mlir"] = f"{module!s}\n"
        return with_line_directives(source, f"{path}.mlir", path)

    def _process_case(self, case: Case) -> str:
        output, flags = self._process(case.module()), self.args
        if not (flags.verify_numerics and flags.passes):
            return output
        # These load the interpreter, which is slow to import.
        from rcgc.workbench.gate import first_fault
        from rcgc.workbench.repeating import check_repeatable

        check_repeatable(case)
        others = [] if flags.kind else case.relatives()[1:]
        if fault := first_fault(others, NUMERICS[flags.verify_numerics], flags.numerics_tolerance):
            replay = fault[0].replay(flags.load_pass_plugin, flags.verify_numerics)
            raise PipelineError(f"{fault[1]}. Replay with: {replay}") from fault[1].__cause__
        return output

    def _process_source(self, source: Source, is_strict: bool) -> str:
        """In a file with no `expected-` comment, the diagnostics flags just print the errors."""
        output, found, said = "", None, io.StringIO()
        try:
            module = source.parse(self.ctx, not self.args.no_implicit_module)
            if not self.args.disable_verify:
                source.verify(module)
            with contextlib.redirect_stderr(said if is_strict else sys.stderr):
                output = self._process(module)
        except PipelineError as error:
            if not is_strict:
                raise
            found = source.at_start(error)
        except Diagnostic as error:
            is_wanted = (
                self.args.verify_diagnostics
                if error.stage == "verifying"
                else self.args.parsing_diagnostics
            )
            if not (is_strict or is_wanted):
                raise
            output, found = "" if is_strict else f"{error}\n", error
        finally:
            sys.stderr.write(said.getvalue())
        if is_strict:
            source.check_expectations(found, said.getvalue())
        return output

    def _print_statistics(self, module: ModuleOp, is_finished: bool) -> None:
        if not units_in(module):
            raise InputError("--stats needs a recurrence.kernel, and the input has none")
        for unit in units_in(module):
            if not is_finished:
                self._runner.finish(copy := alone(unit))
                (unit,) = units_in(copy)
            target, arch, _ = target_of(unit)
            counts: Statistics = {"target": target}
            if target == "cuda":
                counts["arch"] = arch or USUAL_ARCH
            counts |= with_traffic(unit, self.args.registers)
            if self.args.stats == "json":
                print(json.dumps({"version": 1, **counts}))
            else:
                for name, value in counts.items():
                    print(f"{name:18} {'not chosen' if value is None else value}")

    def _cases(self) -> list[Case]:
        flags, kind = self.args, Kind.named(self.args.kind or "plain")
        if flags.kind and not flags.quartet:
            raise InputError("--kind goes with --quartet")
        starts = [
            *((Quartet.of(text), kind) for text in flags.quartet),
            *((_with_lone_shells(text, 1), Kind("three-centre")) for text in flags.triple),
            *((_with_lone_shells(text, 2), Kind("two-centre")) for text in flags.metric),
        ]
        if flags.cart:
            starts = [(quartet, own._replace(is_cartesian=True)) for quartet, own in starts]
        gpu = self._arch, flags.max_registers
        return [Case(quartet, flags.passes, self.backend, own, *gpu) for quartet, own in starts]

    def _outputs(self) -> Iterator[str]:
        cases = self._cases()
        if sum(map(bool, (cases, self.args.ao is not None, self.args.input_file))) > 1:
            raise InputError("give --quartet, --ao or an input file, not both")
        is_one_file = parse_spec(self.args.target).name in ("c", "cuda", "graphml")
        if (
            not self._prints_only_counts
            and is_one_file
            and max(1, len(cases)) * len(self.archs) > 1
        ):
            raise InputError(
                f"-t {self.args.target} writes a whole file, of one class for one architecture; "
                "run rcgc-opt once for each"
            )
        if self.args.ao is not None:
            if not (found := re.fullmatch(r"([0-9]),([0-9])", self.args.ao)):
                raise InputError(f"--ao is l and a number of derivatives, not {self.args.ao!r}")
            yield self._process(ao_module(Shell(int(found[1]), not self.args.cart), int(found[2])))
            return
        if cases:
            yield from map(self._process_case, cases)
            return
        sources = [Source(self.get_input_name(), *chunk) for chunk in self._chunks]
        is_strict = self.args.verify_diagnostics and any(has_expectations(s.text) for s in sources)
        for source in sources:
            try:
                yield self._process_source(source, is_strict)
            except Error as error:
                if len(sources) == 1:
                    raise
                self.errors.append(one_line(error))
                yield ""

    def run(self) -> None:
        """The output file is written last, so a failure leaves it as it was."""
        self._runner, outputs = PassRunner(self.ctx, self.args), list[str]()
        for arch in self.archs:
            self._arch = arch
            outputs += self._outputs()
        output = f"{_SEPARATOR}\n".join(outputs) if any(outputs) else ""
        if self.args.output_file in (None, "-"):
            sys.stdout.write(output)
        elif not self.errors:
            for path, text in (self._side_files | {self.args.output_file: output}).items():
                write_whole(path, text.encode())


def _with_lone_shells(text: str, lone_sides: int) -> Quartet:
    """A fitting shell stands alone on its side, paired with a constant."""
    momenta = text.split(",")
    if len(momenta) != 4 - lone_sides or not all(re.fullmatch(" *[0-9] *", l) for l in momenta):
        raise InputError(f"expected {4 - lone_sides} angular momenta with commas, not {text!r}")
    bra = momenta[:2] if lone_sides == 1 else [momenta[0], "0"]
    return Quartet.of(",".join([*bra, momenta[-1], "0"]))


def _run(argv: Sequence[str]) -> int:
    # Plug-ins come first, since their passes can be flags.
    parser = OneLineParser("rcgc-opt", add_help=False)
    add_plugin_argument(parser)
    load_plugins(parser.parse_known_args(argv)[0])
    passes = {*Universe.get_multiverse().all_passes, *plugin_passes()}
    words = list(our_words(argv, passes))
    asks_for_help = not {"-h", "--help"}.isdisjoint(words)
    if asks_for_help or "--list-passes" in words:
        if asks_for_help:
            with contextlib.suppress(SystemExit):
                RcgcOpt(_DESCRIPTION, ["--help"])
            print()
        sys.stdout.write(pass_list())
        return 0
    try:
        tool = RcgcOpt(_DESCRIPTION, words)
    except ArgSpecParseError as error:
        raise InputError(f"cannot parse -t or -f: {str(error).splitlines()[-1].strip()}") from None
    tool.run()
    for cause in tool.errors:
        print(f"rcgc-opt: error: {cause}", file=sys.stderr)
    return int(bool(tool.errors))


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    return run_guarded("rcgc-opt", lambda: _run(words), "--traceback" in words)


if __name__ == "__main__":
    sys.exit(main())
