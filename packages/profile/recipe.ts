import * as Type from 'typebox'
import { checked } from '#runtime/schema'
import type { ChildView, InstanceDetail, Publication } from '#types/instance'
import type { InstanceRequest } from '#types/service'
import type { Options, Value } from './values.ts'

/** The instance that a profile deploys. */
export interface InstanceLink {
  detail: InstanceDetail
  /** Sent to the master once the instance's promises have been checked. */
  publication: Publication
  request(title: string, request: InstanceRequest): Promise<ChildView | null>
}

/** All the effects that a recipe may have. */
export interface Part {
  name: string
  /** The partition, or the release's folder while a release is built. */
  directory: string
  /** Undefined while a release is built. */
  link: InstanceLink | undefined
  /** Resolves a path or URL against the file that defines the part. */
  locate(reference: string): string
  /** Writes a file that belongs to the profile, and that is deleted when no part writes it any more. */
  write(path: string, content: string | Buffer, mode: number): Promise<void>
  option(reference: string): Promise<Value>
  section(name: string): Promise<Options>
  substitute(text: string, location: string): Promise<Value>
  runProfile(location: string): Promise<void>
  /** Does the work only if the part's options have changed, and otherwise returns its last result. */
  remember(work: () => Promise<Options>): Promise<Options>
}

export interface Recipe {
  name: string
  options: Type.TObject
  /** Runs at every run of the profile, and changes nothing the second time. Returns the options that it adds. */
  install(options: Options, part: Part): Promise<Options>
}

export function defineRecipe<Schema extends Type.TObject>(recipe: {
  name: string
  options: Schema
  install(options: Type.Static<Schema> & Options, part: Part): Promise<Options>
}): Recipe {
  return {
    ...recipe,
    install: (options, part) => {
      const valid = checked(recipe.options, options, `This use of ${recipe.name}`)
      return recipe.install(valid as Type.Static<Schema> & Options, part)
    },
  }
}

export function linkOf({ link }: Part): InstanceLink {
  if (!link) throw new Error('this recipe works in an instance profile only, not in software.cfg.')
  return link
}

export const optionalText = Type.Optional(Type.String())
export const optionalMode = Type.Optional(Type.String({ pattern: '^0?[0-7]{3}$' }))
export const optionalMap = Type.Optional(Type.Unsafe<Options>(Type.Object({})))
