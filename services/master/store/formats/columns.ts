import type { ColumnDefinitionBuilder } from 'kysely'

export function required(column: ColumnDefinitionBuilder): ColumnDefinitionBuilder {
  return column.notNull()
}

export function primary(column: ColumnDefinitionBuilder): ColumnDefinitionBuilder {
  return column.primaryKey()
}

export function unique(column: ColumnDefinitionBuilder): ColumnDefinitionBuilder {
  return column.notNull().unique()
}

export function zeroByDefault(column: ColumnDefinitionBuilder): ColumnDefinitionBuilder {
  return column.notNull().defaultTo(0)
}
