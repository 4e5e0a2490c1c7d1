import { type PythonValue, Tuple } from '#runtime/formats/python'
import { untaint } from '../escaping/taint.ts'
import { didYouMean } from '../suggest.ts'
import { asInteger, Callable, textOf, Undefined } from './objects.ts'
import { COMPARISONS, isNumeric } from './operators.ts'

type Predicate = (value: PythonValue, argument: PythonValue) => boolean

const isSequence: Predicate = (value) =>
  typeof value === 'string' || Array.isArray(value) || value instanceof Tuple || value instanceof Map

const ALIASES = { eq: '==', equalto: '==', ne: '!=', lt: '<', le: '<=', gt: '>', ge: '>=' }

const PREDICATES = new Map<string, Predicate | undefined>([
  ...Object.entries(COMPARISONS),
  ...Object.entries(ALIASES).map(([name, symbol]) => [name, COMPARISONS[symbol]] as const),
  ...Object.entries<Predicate>({
    defined: (value) => !(value instanceof Undefined),
    undefined: (value) => value instanceof Undefined,
    none: (value) => value === null,
    true: (value) => value === true,
    false: (value) => value === false,
    boolean: (value) => typeof value === 'boolean',
    string: (value) => typeof value === 'string',
    integer: (value) => typeof value === 'bigint',
    float: (value) => typeof value === 'number',
    number: (value) => isNumeric(value),
    mapping: (value) => value instanceof Map,
    sequence: isSequence,
    iterable: isSequence,
    callable: (value) => value instanceof Callable,
    sameas: (value, other) => value === other,
    even: (value) => asInteger(value) % 2 === 0,
    odd: (value) => asInteger(value) % 2 !== 0,
    divisibleby: (value, divisor) => asInteger(value) % asInteger(divisor) === 0,
    lower: (value) => /^\P{Lu}*\p{Ll}\P{Lu}*$/u.test(untaint(textOf(value))),
    upper: (value) => /^\P{Ll}*\p{Lu}\P{Ll}*$/u.test(untaint(textOf(value))),
  }),
])

/** Finds what Jinja calls a test, which is the word after "is". */
export function findPredicate(name: string): Predicate {
  const predicate = PREDICATES.get(name)
  if (!predicate) throw new Error(`the test "${name}" is unknown.${didYouMean(name, PREDICATES.keys())}`)
  return predicate
}
