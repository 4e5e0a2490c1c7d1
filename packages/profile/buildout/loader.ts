import { ProfileError, type SourceLine, withSourceLine } from '../errors.ts'
import { untaint } from '../escaping/taint.ts'
import type { Options } from '../escaping/values.ts'
import { didYouMean } from '../suggest.ts'
import { splitPaths, splitWords } from './list-options.ts'
import { folderOf, resolveLocation } from './locations.ts'
import { findPythonEvidence, needsPython } from './python-buildout.ts'
import { type OptionAssignment, type ParsedSection, parseProfile } from './syntax.ts'

export type RawOption = Pick<OptionAssignment, 'text' | 'origin' | 'textLine'>

export interface RawSection {
  origin: SourceLine
  options: Map<string, RawOption>
}

export type Reader = (location: string) => Promise<string>

const MAX_FILES = 1000
const MAX_MACROS = 1000

function apply({ operator, text }: OptionAssignment, inherited: string | undefined): string {
  if (operator === '=') return text
  const lines = inherited?.split('\n') ?? []
  const listed = text.split('\n')
  return (operator === '+=' ? [...lines, ...listed] : lines.filter((line) => !listed.includes(line))).join('\n')
}

function merge(base: Map<string, RawOption>, assignments: readonly OptionAssignment[]): Map<string, RawOption> {
  const options = new Map(base)
  for (const assignment of assignments) {
    const { option, origin, textLine, operator } = assignment
    const inherited = options.get(option)?.text
    const linesBefore = operator === '+=' ? (inherited?.split('\n').length ?? 0) : 0
    options.set(option, { text: apply(assignment, inherited), origin, textLine: textLine - linesBefore })
  }
  return options
}

/** A profile and all that it extends, before substitution. A file that is extended twice is applied twice. */
export class RawProfile {
  private readonly sections = new Map<string, ParsedSection>()
  private readonly parsed = new Map<string, Map<string, ParsedSection>>()
  private readonly merged = new Map<string, RawSection>()
  private applied = 0

  private constructor(
    private readonly read: Reader,
    private readonly predefined: ReadonlyMap<string, Options>,
  ) {}

  /**
   * Loads the profile at `location`. `predefined` holds the sections that the node supplies, which "<=" can name too.
   */
  static async load(location: string, read: Reader, predefined: ReadonlyMap<string, Options>): Promise<RawProfile> {
    const profile = new RawProfile(read, predefined)
    try {
      await profile.add(location, [])
    } catch (error) {
      const evidence = findPythonEvidence(profile.parsed.values())
      throw evidence ? needsPython(evidence, error) : error
    }
    return profile
  }

  get names(): string[] {
    return [...this.sections.keys()]
  }

  /** Returns a section with the options that it inherits through "<=", and its own on top of them. */
  section(name: string, inheritors: string[] = []): RawSection | undefined {
    const own = this.sections.get(name)
    if (!own || this.merged.has(name)) return this.merged.get(name)
    const isMacros = ({ option }: OptionAssignment): boolean => option === '<'
    const macros = merge(new Map(), own.assignments.filter(isMacros)).get('<')
    const inherited = new Map(macros && this.inherit(macros, [...inheritors, name]))
    const section = { origin: own.origin, options: merge(inherited, own.assignments) }
    section.options.delete('<')
    this.merged.set(name, section)
    return section
  }

  private inherit({ text, origin }: RawOption, inheritors: string[]): [string, RawOption][] {
    return splitWords(text).flatMap((macro) => {
      if (inheritors.includes(macro) || inheritors.length > MAX_MACROS) {
        throw new ProfileError(origin, `"<=" goes in a circle: ${[...inheritors, macro].join(' -> ')}.`)
      }
      const section = this.section(macro, inheritors)
      if (!section && !this.predefined.has(macro)) {
        throw new ProfileError(origin, `there is no section [${macro}].${didYouMean(macro, this.names)}`)
      }
      // A requester must not choose the recipe of a part.
      const keys = Object.keys(this.predefined.get(macro) ?? {}).filter(
        (key) => key !== 'recipe' && /^[\w.-]+$/.test(key),
      )
      const references = keys.map((key): [string, RawOption] => [
        key,
        { text: `\${${macro}:${key}}`, origin, textLine: origin.line },
      ])
      return [...(section?.options ?? []), ...references]
    })
  }

  private async add(location: string, extenders: string[]): Promise<void> {
    const sections = this.parsed.get(location) ?? parseProfile(await this.read(location), location)
    this.parsed.set(location, sections)
    const isExtends = ({ option }: OptionAssignment): boolean => option === 'extends'
    for (const { text, origin } of sections.get('buildout')?.assignments.filter(isExtends) ?? []) {
      for (const reference of splitPaths(text)) await this.extend(untaint(reference), origin, [...extenders, location])
    }
    for (const [name, { origin, assignments }] of sections) {
      const own = name === 'buildout' ? assignments.filter((assignment) => !isExtends(assignment)) : assignments
      this.sections.set(name, { origin, assignments: [...(this.sections.get(name)?.assignments ?? []), ...own] })
    }
  }

  private async extend(reference: string, origin: SourceLine, extenders: string[]): Promise<void> {
    try {
      const location = resolveLocation(reference, folderOf(origin.location))
      if (extenders.includes(location)) throw new Error(`"extends" goes in a circle, back to ${location}.`)
      if (++this.applied > MAX_FILES) throw new Error(`a profile may extend ${MAX_FILES} files at most.`)
      await this.add(location, extenders)
    } catch (error) {
      throw withSourceLine(error, origin)
    }
  }
}
