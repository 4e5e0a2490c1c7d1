import { arch, endianness, machine } from 'node:os'
import { type PythonValue, Tuple } from '#runtime/formats/python'
import type { Origin } from '../errors.ts'
import { Bag, native } from '../jinja/objects.ts'
import { isTruthy } from '../jinja/operators.ts'
import { evaluateExpression } from '../jinja/render.ts'

const TRUE_HERE = ['python3', 'python311', 'cpython', 'linux', 'posix']
const FALSE_HERE = [
  ...['python2', 'python26', 'python27', 'python36', 'python37', 'python38', 'python39', 'python310', 'python312'],
  ...['python313', 'pypy', 'jython', 'ironpython', 'windows', 'cygwin', 'solaris', 'macosx'],
]

/** What zc.buildout would see here, under the Python of Debian 12. */
function facts(): Record<string, PythonValue> {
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
    sys: new Bag('module', { platform: 'linux', version_info: new Tuple([3n, 11n]) }),
    os: new Bag('module', { name: 'posix' }),
    platform: new Bag('module', { machine: native(machine), system: native(() => 'Linux') }),
  }
}

/** For `[section:expression]`. */
export function conditionHolds(expression: string, origin: Origin): boolean {
  return isTruthy(evaluateExpression(expression, origin, facts()))
}
