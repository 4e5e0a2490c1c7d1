import { arch, endianness, machine } from 'node:os'
import { type PythonValue, Tuple } from '#runtime/formats/python'
import type { SourceLine } from '../errors.ts'
import { native, SimpleNamespace } from '../jinja/objects.ts'
import { isTruthy } from '../jinja/operators.ts'
import { evaluateExpression } from '../jinja/render.ts'

const TRUE_HERE = ['python3', 'python311', 'cpython', 'linux', 'posix']
const OTHER_VERSIONS = ['2', '26', '27', '36', '37', '38', '39', '310', '312', '313'].map((digits) => `python${digits}`)
const OTHER_INTERPRETERS = ['pypy', 'jython', 'ironpython']
const OTHER_SYSTEMS = ['windows', 'cygwin', 'solaris', 'macosx']
const FALSE_HERE = [...OTHER_VERSIONS, ...OTHER_INTERPRETERS, ...OTHER_SYSTEMS]

/** Returns the variables that zc.buildout would give a condition on this machine, under the Python of Debian 12. */
function conditionVariables(): Record<string, PythonValue> {
  const is64 = arch().endsWith('64')
  return {
    ...Object.fromEntries([...TRUE_HERE, ...FALSE_HERE].map((name) => [name, TRUE_HERE.includes(name)])),
    bits64: is64,
    bits32: !is64,
    little_endian: endianness() === 'LE',
    big_endian: endianness() === 'BE',
    sys_platform: 'linux',
    platform_system: 'Linux',
    platform_machine: machine(),
    os_name: 'posix',
    sys: new SimpleNamespace('module', { platform: 'linux', version_info: new Tuple([3n, 11n]) }),
    os: new SimpleNamespace('module', { name: 'posix' }),
    platform: new SimpleNamespace('module', { machine: native(machine), system: native(() => 'Linux') }),
  }
}

/** Evaluates the condition in a header of the form `[section:expression]`. */
export function conditionHolds(expression: string, origin: SourceLine): boolean {
  return isTruthy(evaluateExpression(expression, origin, conditionVariables()))
}
