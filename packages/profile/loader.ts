import { describeError } from '#runtime/errors'
import { folderOf, readText, resolveLocation } from './locations.ts'
import { type Assignment, parseProfile } from './syntax.ts'
import { linesOf, type Origin, ProfileError, wordsOf } from './values.ts'

export interface RawOption {
  text: string
  origin: Origin
}

export interface RawSection {
  origin: Origin
  options: Map<string, RawOption>
}

const MAX_FILES = 1000

/** Entries are separated by white space, but an absolute path may hold spaces. */
function extendedFiles(text: string): string[] {
  return linesOf(text).flatMap((line) => (line.startsWith('/') ? line.split(/\s+(?=\/|\w+:)/) : wordsOf(line)))
}

function apply({ operator, text }: Assignment, inherited: string | undefined): string {
  if (operator === '=') return text
  const lines = inherited ? inherited.split('\n') : []
  const given = text.split('\n')
  return (operator === '+=' ? [...lines, ...given] : lines.filter((line) => !given.includes(line))).join('\n')
}

/** A profile and all that it extends, before substitution. */
export class RawProfile {
  private readonly sections = new Map<string, { origin: Origin; assignments: Assignment[] }>()
  private readonly loaded = new Set<string>()

  static async load(location: string): Promise<RawProfile> {
    const profile = new RawProfile()
    await profile.add(location, [])
    return profile
  }

  section(name: string): RawSection | undefined {
    const section = this.sections.get(name)
    if (!section) return undefined
    const options = new Map<string, RawOption>()
    for (const assignment of this.withMacros(name, [])) {
      const text = apply(assignment, options.get(assignment.option)?.text)
      options.set(assignment.option, { text, origin: assignment.origin })
    }
    return { origin: section.origin, options }
  }

  /** The assignments of the sections named by `<=`, then the section's own. */
  private withMacros(name: string, users: string[]): Assignment[] {
    const own = this.sections.get(name)?.assignments ?? []
    const macros = own.findLast(({ option }) => option === '<')
    if (!macros) return own
    const inherited = wordsOf(macros.text).flatMap((macro) => {
      const path = [...users, name]
      if (!this.sections.has(macro)) throw new ProfileError(macros.origin, `there is no section [${macro}].`)
      if (path.includes(macro)) throw new ProfileError(macros.origin, `"<=" goes in a circle: ${path.join(', ')}.`)
      return this.withMacros(macro, path)
    })
    return [...inherited, ...own.filter(({ option }) => option !== '<')]
  }

  private async add(location: string, extenders: string[]): Promise<void> {
    this.loaded.add(location)
    const { sections, assignments } = parseProfile(await readText(location), location)
    const isExtends = ({ section, option }: Assignment): boolean => section === 'buildout' && option === 'extends'
    for (const { text, origin } of assignments.filter(isExtends)) {
      for (const reference of extendedFiles(text)) await this.extend(reference, origin, [...extenders, location])
    }

    for (const [name, origin] of sections) {
      this.sections.set(name, { origin, assignments: this.sections.get(name)?.assignments ?? [] })
    }
    for (const assignment of assignments) {
      if (!isExtends(assignment)) this.sections.get(assignment.section)?.assignments.push(assignment)
    }
  }

  private async extend(reference: string, origin: Origin, extenders: string[]): Promise<void> {
    try {
      const location = resolveLocation(reference, folderOf(origin.location))
      if (extenders.includes(location)) throw new Error(`"extends" goes in a circle, back to ${location}.`)
      if (this.loaded.size >= MAX_FILES) throw new Error(`a profile may extend ${MAX_FILES} files at most.`)
      if (!this.loaded.has(location)) await this.add(location, extenders)
    } catch (error) {
      throw error instanceof ProfileError ? error : new ProfileError(origin, describeError(error), error)
    }
  }
}
