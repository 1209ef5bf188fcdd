"""`rcgc-opt`: `xdsl-opt`, with quartets as input, MLIR's pipeline syntax and statistics."""

from __future__ import annotations

import argparse
import io
import json
import sys
from collections.abc import Iterator, Sequence
from importlib.metadata import version

from xdsl.dialects.builtin import ModuleOp
from xdsl.utils.arg_spec import parse_spec
from xdsl.utils.exceptions import ArgSpecParseError, DiagnosticException, ParseError
from xdsl.xdsl_opt_main import xDSLOptMain

from rcgc.commands.arguments import add_plugin_argument, load_plugins
from rcgc.commands.guard import OneLineParser, run_guarded
from rcgc.dialects.eri.kernel import build_module, kernels_in
from rcgc.dialects.eri.shells import Quartet
from rcgc.dialects.errors import InputError, PipelineError
from rcgc.formats.files import LARGEST_INPUT, decode, read_bytes, write_whole
from rcgc.passes.analyses.counts import statistics
from rcgc.passes.manager.pipelines import finish_lowering, parse_passes
from rcgc.passes.manager.registry import PASSES
from rcgc.workbench.pass_runner import PassRunner, add_debugging_arguments

_SEPARATOR = "// -----"
_STATS_FORMATS = ("text", "json")


class RcgcOpt(xDSLOptMain):
    version_format = f"rcgc-opt {version('rcgc')}, on xdsl {{xdsl_version}}"

    def register_all_arguments(self, arg_parser: argparse.ArgumentParser) -> None:
        arg_parser.__class__ = OneLineParser
        arg_parser.prog = "rcgc-opt"
        super().register_all_arguments(arg_parser)
        # xDSL would list some two hundred passes here.
        passes = next(action for action in arg_parser._actions if action.dest == "passes")
        passes.help = "the same as --pass-pipeline"
        add = arg_parser.add_argument
        add("--quartet", metavar="A,B,C,D", help="start from this class, not from a file")
        add("--cart", action="store_true", help="with --quartet: Cartesian integrals")
        add(
            "--pass-pipeline",
            dest="passes",
            metavar="PIPELINE",
            help="`paper`, `default`, `a,b{x=1}` or `builtin.module(a,b)`, of xDSL's passes and: "
            + ", ".join(PASSES),
        )
        add("--stats", choices=_STATS_FORMATS, help="print counts; IR or code then needs -o")
        add_plugin_argument(arg_parser)
        add_debugging_arguments(arg_parser)

    def setup_pipeline(self) -> None:
        self.backend = "cuda" if parse_spec(self.args.target).name == "cuda" else "c"
        load_plugins(self.args)
        passes = parse_passes(self.args.passes, self.backend)
        self.runner = PassRunner(passes, self.ctx, self.args)

    def _chunks(self) -> Iterator[tuple[str, int]]:
        """Each part of the input, and the number of lines before it."""
        if self.args.input_file not in (None, "-"):
            content = read_bytes(self.args.input_file)
        elif sys.stdin is None or sys.stdin.isatty():
            raise InputError("give --quartet, an input file, or IR on standard input")
        elif len(content := sys.stdin.buffer.read(LARGEST_INPUT + 1)) > LARGEST_INPUT:
            raise InputError(f"the input is larger than the limit of {LARGEST_INPUT >> 20} MB")
        text, offset = decode(content).replace("\r\n", "\n"), 0
        for chunk in text.split(_SEPARATOR) if self.args.split_input_file else [text]:
            yield chunk, offset
            offset += chunk.count("\n")

    def _parse(self, text: str, offset: int) -> ModuleOp:
        try:
            module = self.parse_chunk(io.BytesIO(text.encode()), "mlir")
        except ParseError as error:
            if self.args.parsing_diagnostics:
                raise
            place = error.span.get_location()
            cause = error.msg.strip().splitlines()[0]
            raise InputError(f"{place.file}:{place.line + offset}:{place.col}: {cause}") from None
        except DiagnosticException:
            raise
        except (ValueError, KeyError, IndexError, AssertionError, RecursionError) as error:
            raise InputError(f"{self.get_input_name()}: malformed IR: {error}") from None
        assert module is not None
        return module

    def _process(self, module: ModuleOp) -> str:
        self.runner.run(module)
        if self.args.stats:
            self._print_statistics(module.clone())
            if self.args.output_file is None:
                return ""
        try:
            return self.output_resulting_program(module)
        except (ValueError, NotImplementedError) as error:
            raise PipelineError(f"-t {self.args.target} failed: {error}") from None

    def _print_statistics(self, module: ModuleOp) -> None:
        if not kernels_in(module):
            raise InputError("--stats needs a recurrence.kernel, and the input has none")
        finish_lowering(module, self.backend)
        for kernel in kernels_in(module):
            counts = statistics(kernel)
            if self.args.stats == "json":
                print(json.dumps({"version": 1, **counts}))
            else:
                for name, value in counts.items():
                    print(f"{name:18} {'not chosen' if value is None else value}")

    def _outputs(self) -> Iterator[str]:
        if self.args.quartet is not None:
            if self.args.input_file is not None:
                raise InputError("give --quartet or an input file, not both")
            yield self._process(build_module(Quartet.of(self.args.quartet), not self.args.cart))
            return
        for text, offset in self._chunks():
            try:
                yield self._process(self._parse(text, offset))
            except ParseError as error:
                yield f"{error}\n"
            except DiagnosticException as error:
                if not self.args.verify_diagnostics:
                    raise InputError(f"{self.get_input_name()}: invalid IR: {error}") from None
                yield f"{error}\n"

    def run(self) -> None:
        """The output file is written last, so a failure leaves it as it was."""
        output = f"{_SEPARATOR}\n".join(self._outputs())
        if self.args.output_file in (None, "-"):
            sys.stdout.write(output)
        else:
            write_whole(self.args.output_file, output.encode())


def _joined(argv: Sequence[str]) -> Iterator[str]:
    """Lets `--stats` stand alone, and a negative quartet reach our check and not argparse's."""
    pending = list(argv)
    while pending:
        word = pending.pop(0)
        if word == "--stats" and not (pending and pending[0] in _STATS_FORMATS):
            word = "--stats=text"
        elif word == "--quartet" and pending:
            word += f"={pending.pop(0)}"
        yield word


def _run(argv: Sequence[str]) -> int:
    try:
        tool = RcgcOpt("Run passes on the recurrence dialect.", list(_joined(argv)))
    except ArgSpecParseError as error:
        raise InputError(f"cannot parse -t or -f: {str(error).splitlines()[-1].strip()}") from None
    tool.run()
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return run_guarded("rcgc-opt", lambda: _run(sys.argv[1:] if argv is None else argv))


if __name__ == "__main__":
    sys.exit(main())
